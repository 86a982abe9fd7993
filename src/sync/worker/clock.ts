import { startTimer, type Clock, type Stop } from '../../time/timer.js';
import { now, waitAsync } from '../wire/bell.js';
import { Word } from '../wire/protocol.js';

const TICK = 25;
const BEAT_EVERY = 40;

interface Timer {
  readonly due: number;
  readonly callback: () => void;
}

const timers = new Set<Timer>();
const silent = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
let isTicking = false;

async function tick(): Promise<void> {
  isTicking = true;
  while (timers.size > 0) {
    await waitAsync(silent, 0, 0, TICK).value;
    const time = now();
    for (const timer of timers) if (timer.due <= time && timers.delete(timer)) timer.callback();
  }
  isTicking = false;
}

/**
 * Coarse timers for the worker's own needs, which do not keep it alive. They are not Node's, so any
 * of Node's that is pending is the module's, and may yet settle a call.
 */
export const OWN_CLOCK = {
  setTimeout(callback: () => void, ms: number): Timer {
    const timer = { due: now() + ms, callback };
    timers.add(timer);
    if (!isTicking) void tick();
    return timer;
  },
  clearTimeout(timer: Timer): void {
    timers.delete(timer);
  },
} satisfies Clock;

/** Shows the caller that this thread responds, for as long as `work` takes. */
export function beatDuring<T>(words: Int32Array, work: () => Promise<T>): Promise<T> {
  let stop: Stop;
  const beat = (): void => {
    Atomics.store(words, Word.Heartbeat, now());
    stop = startTimer(BEAT_EVERY, beat, OWN_CLOCK);
  };
  beat();
  return work().finally(() => stop());
}
