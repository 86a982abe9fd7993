import { backgroundClock, startTimer, type Stop } from '../time/timer.js';

/** A timer that keeps no process alive, and can be asked, since a frozen process runs no timers. */
export class Countdown {
  readonly stop: Stop;
  // The wall clock goes on while a machine sleeps, and the other cannot be set back.
  readonly #wallDeadline: number;
  readonly #deadline: number;

  constructor(ms: number, callback: () => void) {
    this.#wallDeadline = Date.now() + ms;
    this.#deadline = performance.now() + ms;
    this.stop = startTimer(ms, callback, backgroundClock());
  }

  get isOver(): boolean {
    return Date.now() > this.#wallDeadline || performance.now() >= this.#deadline;
  }
}
