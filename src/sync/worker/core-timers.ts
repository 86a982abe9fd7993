// While a wait is slow, the core looks for cycles on an unreferenced timer, with the functions that
// were global when it loaded. That timer would pass for one of the module's, and hide a deadlock. So
// this file is loaded first, and the worker's copy of the core takes these.

import { startTimer, type Stop } from '../../time/timer.js';
import { OWN_CLOCK } from './clock.js';

const real = { setTimeout: globalThis.setTimeout, clearTimeout: globalThis.clearTimeout };

/** A timer of Node's, which moves to the worker's own clock when it is unreferenced. */
class CoreTimer {
  stop: Stop;
  readonly unref: () => void;

  constructor(callback: () => void, ms: number) {
    this.stop = startTimer(ms, callback, real);
    this.unref = () => {
      this.stop();
      this.stop = startTimer(ms, callback, OWN_CLOCK);
    };
  }
}

Object.assign(globalThis, {
  setTimeout: (callback: () => void, ms: number) => new CoreTimer(callback, ms),
  clearTimeout: (timer: CoreTimer | undefined) => timer?.stop(),
});

/** Call once the core has loaded, and before any other code runs. */
export function restoreTimers(): void {
  Object.assign(globalThis, real);
}
