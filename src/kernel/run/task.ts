import { close } from '../close/close.js';
import { noteFailure, noteLoss } from '../explain/losses.js';
import { heldIn, noticeIfReleased } from '../explain/released.js';
import type { Cancelled, Ending, Failure } from '../failure/ending.js';
import { Lifetime, type Label } from '../tree/lifetime.js';
import { catchUp, enter, FAILING, follow, GIVEN_UP } from './cancellation.js';
import { Job, type Client } from './job.js';
import { TaskGrace } from './task-grace.js';
import { startTry, Tries, type Request } from './tries.js';

/**
 * What a task is to its owner. A `needed` one shares its fate, a `forgotten` one commits on its own,
 * and a `cleanup` is never cancelled.
 */
export type Role = 'needed' | 'forgotten' | 'cleanup';

export interface TaskPlan {
  readonly grace?: number | TaskGrace | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** A job whose lifetime closes when its function settles: a task, or the body of `Scope.run`. */
export class TaskJob<T> extends Job<T> {
  grace: TaskGrace | undefined;
  /** Its grace, unless that outlasts it, for the next try. */
  readonly #ownGrace: TaskGrace | undefined;
  readonly #role: Role;

  constructor(
    lifetime: Lifetime,
    client: Client<T>,
    role: Role = 'needed',
    grace?: number | TaskGrace,
  ) {
    super(lifetime, client);
    this.#role = role;
    this.#ownGrace = typeof grace === 'number' ? graceOf(grace) : undefined;
    this.grace = typeof grace === 'number' ? this.#ownGrace : grace;
    if (this.grace) this.grace.shielded = this;
  }

  override get holdsUpCaller(): boolean {
    return super.holdsUpCaller && this.#role !== 'cleanup';
  }

  admit(pressure: number): number {
    this.grace?.begin();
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

  protected override willFail(failure: Failure): void {
    if (this.#ownGrace) noteFailure(this.lifetime, failure);
  }

  overran({ ms }: TaskGrace): void {
    const timeout = this.grace && this.expire(`finish within its grace of ${ms} ms`);
    if (timeout) noteLoss(this.lifetime, timeout);
  }

  #endGrace(): void {
    this.grace = undefined;
    this.#ownGrace?.end();
  }
}

function graceOf(ms: number | undefined): TaskGrace | undefined {
  return ms ? new TaskGrace(ms) : undefined;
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

interface TaskRequest<T, S> extends Request<T, S> {
  readonly grace: number | undefined;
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
  readonly #grace = graceOf(this.request.grace);

  protected add(owner: Lifetime): TaskJob<T> {
    const { label, role, signal } = this.request;
    return addTask(owner, label, this, role, { grace: this.#grace, signal });
  }

  protected willAnswer(ending: Ending<T>, last: Lifetime): void {
    this.#grace?.end();
    if (this.#grace && ending.status === 'failed') noteFailure(last, ending);
  }

  protected isWanted({ parent }: Lifetime): boolean {
    return this.#grace ? !this.#grace.isOver : !parent?.cancellation;
  }
}
