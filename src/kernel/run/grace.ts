import { startTimer, type Stop } from '../../time/timer.js';

/** The time that a task gets to finish after its owner's cancellation. */
export class Grace {
  readonly #ms: number;
  #stopTimer: Stop | undefined;
  #callbacks: (() => void)[] | undefined;

  constructor(ms: number) {
    this.#ms = ms;
  }

  /** Starts the clock, unless it is running. */
  begin(task: { expire(what: string): void }): void {
    const ms = this.#ms;
    this.#stopTimer ??= startTimer(ms, () => task.expire(`finish within its grace of ${ms} ms`));
  }

  whenOver(callback: () => void): void {
    (this.#callbacks ??= []).push(callback);
  }

  end(): void {
    this.#stopTimer?.();
    for (const callback of this.#callbacks ?? []) callback();
  }
}
