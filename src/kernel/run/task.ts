import { startTimer, type Stop } from '../../time/timer.js';
import type { Ending } from '../failure/ending.js';
import { Lifetime, type Grace, type Label } from '../tree/lifetime.js';
import { catchUp, enter, FAILING, follow, GIVEN_UP, spread } from './cancellation.js';
import { Job, type Client } from './job.js';

/**
 * What a task is to its owner. A `needed` one shares its fate, a `forgotten` one commits on its own,
 * and a `cleanup` is never cancelled.
 */
export type Role = 'needed' | 'forgotten' | 'cleanup';

export interface TaskPlan {
  readonly grace?: number | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** A job whose lifetime closes when its function settles: a task, or the body of `Scope.run`. */
export class TaskJob<T> extends Job<T> {
  grace: Grace | undefined;
  readonly #role: Role;

  constructor(lifetime: Lifetime, client: Client<T>, role: Role = 'needed', grace?: number) {
    super(lifetime, client);
    this.#role = role;
    this.grace = grace ? { ms: grace } : undefined;
  }

  override get holdsUpCaller(): boolean {
    return super.holdsUpCaller && this.#role !== 'cleanup';
  }

  admit(pressure: number): number {
    if (this.grace) this.grace.stopTimer ??= this.#startGrace(this.grace.ms);
    if (this.grace || this.#role === 'cleanup') return 0;
    return this.#role === 'forgotten' ? pressure & ~(FAILING | GIVEN_UP) : pressure;
  }

  override pressed(): void {
    super.pressed();
    // A grace shields it only from its owner, and it is past shielding if it was stopped from within.
    if (this.grace && (this.isRunning || this.lifetime.pressure & GIVEN_UP)) {
      this.#endGrace();
      catchUp(this.lifetime);
    }
  }

  protected returned(value: T): void {
    if (this.isRunning) this.end({ status: 'returned', value });
  }

  protected override finish(ending: Ending<T>): void {
    this.#endGrace();
    super.finish(ending);
  }

  #startGrace(ms: number): Stop {
    this.dueAt = Math.min(this.dueAt ?? Infinity, Date.now() + ms);
    return startTimer(ms, () => this.expire(`finish within its grace of ${ms} ms`));
  }

  #endGrace(): void {
    const { grace } = this;
    this.grace = undefined;
    grace?.stopTimer?.();
    grace?.spared?.forEach((scope) => spread(scope));
  }
}

/** Makes a task that `owner` cancels and waits for. It does nothing until it is started. */
export function addTask<T>(
  owner: Lifetime,
  label: Label,
  client: Client<T>,
  role: Role,
  plan?: TaskPlan,
): TaskJob<T> {
  const lifetime = new Lifetime('task', label, owner);
  const job = new TaskJob(lifetime, client, role, plan?.grace);
  if (plan?.signal) follow(lifetime, plan.signal);
  enter(lifetime, owner);
  return job;
}
