import { startTimer, type Stop } from '../../time/timer.js';
import type { Grace, Lifetime } from '../tree/lifetime.js';
import { spread } from './cancellation.js';

/** The grace of one task, with one clock for all its tries. */
export class TaskGrace implements Grace {
  readonly ms: number;
  isOver = false;
  /** The try that it shields now. */
  shielded: { overran(grace: TaskGrace): void } | undefined;
  #endsAt: number | undefined;
  #stopTimer: Stop | undefined;
  #spared: Set<Lifetime> | undefined;

  constructor(ms: number) {
    this.ms = ms;
  }

  get left(): number {
    return this.#endsAt === undefined ? this.ms : this.#endsAt - Date.now();
  }

  /** Starts the clock, unless that runs. */
  begin(): void {
    this.#endsAt ??= Date.now() + this.ms;
    this.#stopTimer ??= startTimer(this.ms, () => {
      this.isOver = true;
      this.shielded?.overran(this);
      this.end();
    });
  }

  spare(scope: Lifetime): void {
    (this.#spared ??= new Set()).add(scope);
  }

  end(): void {
    const spared = this.#spared;
    this.#spared = undefined;
    this.#stopTimer?.();
    spared?.forEach((scope) => spread(scope));
  }
}
