import { clearTimeout, setTimeout } from 'node:timers';
import type { Clock } from '../time/timer.js';

/** Real timers that do not keep the thread alive. */
export const UNREF_CLOCK: Clock = {
  setTimeout: (callback, ms) => setTimeout(callback, ms).unref(),
  clearTimeout,
};
