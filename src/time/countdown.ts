import { now } from '../platform.js';
import type { Context } from '../time/context.js';
import { backgroundClock, startTimer, type Stop } from '../time/timer.js';

/** A timer that keeps no process alive, and can be asked, since a frozen process runs no timers. */
export class Countdown {
  // The wall clock goes on while a machine sleeps, and the other cannot be set back.
  #wallDeadline = 0;
  #deadline = 0;
  #stopTimer: Stop | undefined;
  readonly #ms: number;
  readonly #callback: () => void;
  readonly #inContext: Context;

  constructor(ms: number, callback: () => void, inContext: Context) {
    this.#ms = ms;
    this.#callback = callback;
    this.#inContext = inContext;
    this.restart();
  }

  /** The milliseconds to go. The wall clock counts whole ones, so it may be one ahead. */
  get left(): number {
    return Math.min(this.#wallDeadline + 1 - Date.now(), this.#deadline - now());
  }

  /** Leaves a running timer as it is: to set another would cost more than the rest of a lease. */
  restart(): void {
    this.#wallDeadline = Date.now() + this.#ms;
    this.#deadline = now() + this.#ms;
    if (!this.#stopTimer) this.#arm(this.#ms);
  }

  stop(): void {
    this.#stopTimer?.();
  }

  #arm(ms: number): void {
    const deadline = this.#deadline;
    const ring = (): void => {
      this.#stopTimer = undefined;
      if (this.#deadline > deadline && this.left > 0) this.#arm(this.left);
      else this.#callback();
    };
    this.#inContext(() => (this.#stopTimer = startTimer(ms, ring, backgroundClock())));
  }
}
