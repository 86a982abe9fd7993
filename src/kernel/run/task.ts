import { startTimer, type Stop } from '../../time/timer.js';
import { close } from '../close/close.js';
import { failureOf } from '../close/outcome.js';
import { noteLoss } from '../explain/losses.js';
import { heldIn, noticeIfReleased } from '../explain/released.js';
import type { Cancelled, Ending } from '../failure/ending.js';
import { Lifetime, type Grace, type Label } from '../tree/lifetime.js';
import { ABANDONED, catchUp, enter, FAILING, follow, GIVEN_UP, spread } from './cancellation.js';
import { graceLeft } from './grace.js';
import { Job, type Client } from './job.js';
import { startTry, Tries, type Request } from './tries.js';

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

  constructor(lifetime: Lifetime, client: Client<T>, role: Role = 'needed', grace?: Grace) {
    super(lifetime, client);
    this.#role = role;
    this.grace = grace;
  }

  override get holdsUpCaller(): boolean {
    return super.holdsUpCaller && this.#role !== 'cleanup';
  }

  admit(pressure: number): number {
    if (this.grace) this.grace.stopTimer ??= this.#startGrace(this.grace);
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

  /** A cleanup is not asked to stop, even by a close that gives up on it. */
  protected override excuse(error: unknown): Cancelled | undefined {
    return this.#role === 'cleanup' ? undefined : super.excuse(error);
  }

  protected returned(value: T): void {
    if (!this.isRunning) return;
    const { lifetime } = this;
    const held = (lifetime.stack ?? lifetime.members) && this.client.givesResult && heldIn(value);
    this.end({ status: 'returned', value });
    if (held) close(lifetime, undefined, () => noticeIfReleased(lifetime, held));
  }

  protected override finish(ending: Ending<T>): void {
    this.#endGrace();
    super.finish(ending);
  }

  #startGrace(grace: Grace): Stop {
    const ms = graceLeft(grace);
    grace.endsAt ??= Date.now() + ms;
    return startTimer(Math.max(0, ms), () => {
      // A timer can ring before the wall clock agrees.
      grace.endsAt = 0;
      this.expire(`finish within its grace of ${grace.ms} ms`);
      const failure = failureOf(this.lifetime);
      if (failure) noteLoss(this.lifetime, failure.error);
    });
  }

  #endGrace(): void {
    const { grace } = this;
    if (!grace) return;
    const { stopTimer, spared } = grace;
    this.grace = grace.stopTimer = grace.spared = undefined;
    stopTimer?.();
    spared?.forEach((scope) => spread(scope));
  }
}

function graceOf(plan: TaskPlan | undefined): Grace | undefined {
  return plan?.grace ? { ms: plan.grace } : undefined;
}

/** Makes a task that `owner` cancels and waits for. It does nothing until it is started. */
export function addTask<T>(
  owner: Lifetime,
  label: Label,
  client: Client<T>,
  role: Role,
  plan?: TaskPlan,
  grace = graceOf(plan),
): TaskJob<T> {
  const lifetime = new Lifetime('task', label, owner);
  const job = new TaskJob(lifetime, client, role, grace);
  if (plan?.signal) follow(lifetime, plan.signal);
  enter(lifetime, owner);
  return job;
}

interface TaskRequest<T, S> extends Request<T, S>, TaskPlan {
  readonly role: Role;
}

/** Adds a task and starts it, once for each try. The client is answered once. */
export function runTask<T, S>(
  owner: Lifetime,
  request: TaskRequest<T, S>,
  client: Client<T>,
): void {
  if (request.retry) new TaskTries(request, client).begin(owner);
  else startTry(addTask(owner, request.label, client, request.role, request), request, client);
}

/** The tries at one task, which one grace covers. */
class TaskTries<T, S> extends Tries<T, S, TaskRequest<T, S>> {
  readonly #grace = graceOf(this.request);

  protected add(owner: Lifetime): TaskJob<T> {
    const { request } = this;
    return addTask(owner, request.label, this, request.role, request, this.#grace);
  }

  protected isWanted({ parent, place, pressure }: Lifetime): boolean {
    if (!this.#grace) return !parent?.cancellation;
    // A close that has given up on one try would have to wait for the next.
    return graceLeft(this.#grace) > 0 && place !== undefined && !(pressure & ABANDONED);
  }
}
