// Servers and processes keep real time, whatever a test has faked.

import { realSetImmediate } from '../platform.js';
import { backgroundClock, REAL_CLOCK, repeat, type Stop } from '../time/timer.js';

/** Real timers that do not keep the thread alive. */
export const UNREF_CLOCK = /* @__PURE__ */ backgroundClock(REAL_CLOCK);

/** Keeps the thread alive, until the result is called. */
export function keepAlive(): Stop {
  return repeat(2 ** 30, () => {});
}

/** Milliseconds. Fake timers replace `performance.now`, even that of `node:perf_hooks`. */
export function uptime(): number {
  return process.uptime() * 1000;
}

/** Resolves in the event loop's next round of immediates, which follows its I/O. */
export function immediate(): Promise<void> {
  return new Promise((resolve) => void realSetImmediate()(resolve));
}
