import { advise } from '../errors/console.js';
import { summarize } from '../errors/text.js';
import { isBeforeRequests, realClearTimeout, realSetTimeout, unref } from '../platform.js';

/** Where timers come from. By default `globalThis`, read at each use so that fake timers apply. */
export interface Clock {
  setTimeout(callback: () => void, ms: number): unknown;
  clearTimeout(timer: never): void;
}

/** Ends a timer or a subscription. Calling it again does nothing. */
export type Stop = () => void;

/** How long a wait with no deadline may last before it explains itself on the console. */
export const NOTICE_AFTER = 10_000;

/** The timers that no test has faked. */
export const REAL_CLOCK: Clock = {
  setTimeout: (callback, ms) => realSetTimeout()(callback, ms),
  clearTimeout: (timer) => realClearTimeout()(timer),
};

// Platforms fire a longer timer at once.
const LONGEST_TIMER = 2 ** 31 - 1;

/** A `setTimeout` for any duration, `Infinity` included. */
export function setTimer(ms: number, callback: () => void, clock: Clock = globalThis): Stop {
  if (ms === Infinity) return () => {};
  // Taken as a pair, since fake timers may come or go before this one is stopped.
  // oxlint-disable-next-line typescript/unbound-method
  const { setTimeout, clearTimeout } = clock;
  let left = ms;
  let isStopped = false;
  const ring = (): void => {
    // Not every timer can be cleared: see `DROPS_WORK`.
    if (isStopped) return;
    left -= LONGEST_TIMER;
    if (left > 0) timer = setTimeout(ring, Math.min(left, LONGEST_TIMER));
    else callback();
  };
  let timer = setTimeout(ring, Math.min(left, LONGEST_TIMER));
  return () => {
    isStopped = true;
    clearTimeout(timer as never);
  };
}

/** The same, for a deadline or a notice. To throw would break off a step of the kernel halfway. */
export function startTimer(ms: number, callback: () => void, clock?: Clock): Stop {
  try {
    return setTimer(ms, callback, clock);
  } catch (error) {
    // Nothing can be waited for that early, so nothing can be late.
    if (!isBeforeRequests()) {
      advise('timers', `A timer was refused, so a deadline may not hold: ${summarize(error)}`);
    }
    return () => {};
  }
}

/** A `setInterval`, by default on the real clock. */
export function repeat(ms: number, callback: () => void, clock = REAL_CLOCK): Stop {
  const ring = (): void => {
    stop = startTimer(ms, ring, clock);
    callback();
  };
  let stop = setTimer(ms, ring, clock);
  return () => stop();
}

/** The same timers, made so that they keep no process alive. */
export function backgroundClock(clock: Clock = globalThis): Clock {
  // oxlint-disable-next-line typescript/unbound-method
  const { setTimeout, clearTimeout } = clock;
  return {
    setTimeout(callback, ms) {
      const timer = setTimeout(callback, ms);
      unref(timer);
      return timer;
    },
    clearTimeout,
  };
}
