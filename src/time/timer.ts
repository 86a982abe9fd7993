/** Where timers come from. By default `globalThis`, read at each use so that fake timers apply. */
export interface Clock {
  setTimeout(callback: () => void, ms: number): unknown;
  clearTimeout(timer: never): void;
}

/** Ends a timer or a subscription. Calling it again does nothing. */
export type Stop = () => void;

/** How long a wait with no deadline may last before it explains itself on the console. */
export const NOTICE_AFTER = 10_000;

/** The timers that were there at load, before a test could fake them. */
export const REAL_CLOCK: Clock = {
  setTimeout: globalThis.setTimeout,
  clearTimeout: globalThis.clearTimeout,
};

// Platforms fire a longer timer at once.
const LONGEST_TIMER = 2 ** 31 - 1;

/** A `setTimeout` for any duration, `Infinity` included. */
export function startTimer(ms: number, callback: () => void, clock: Clock = globalThis): Stop {
  // Taken as a pair, since fake timers may come or go before this one is stopped.
  // oxlint-disable-next-line typescript/unbound-method
  const { setTimeout, clearTimeout } = clock;
  let timer: unknown;
  const arm = (left: number): void => {
    timer =
      left > LONGEST_TIMER
        ? setTimeout(() => arm(left - LONGEST_TIMER), LONGEST_TIMER)
        : setTimeout(callback, left);
  };
  if (ms !== Infinity) arm(ms);
  return () => clearTimeout(timer as never);
}

/** The same timers, made so that they keep no process alive. */
export function backgroundClock(clock: Clock = globalThis): Clock {
  // oxlint-disable-next-line typescript/unbound-method
  const { setTimeout, clearTimeout } = clock;
  const { Deno } = globalThis as { Deno?: { unrefTimer(id: number): void } };
  return {
    setTimeout(callback, ms) {
      const timer = setTimeout(callback, ms) as number | { unref?(): unknown };
      if (typeof timer === 'number') Deno?.unrefTimer(timer);
      else timer.unref?.();
      return timer;
    },
    clearTimeout,
  };
}
