import { badArgument } from '../../errors/checks.js';
import { TimeoutError } from '../../errors/classes.js';
import { printablePath } from '../../errors/text.js';
import { afterMicrotasks, unwatch, watch, type Watched } from '../../time/microtasks.js';
import { startTimer, type Stop } from '../../time/timer.js';
import type { Awaitable } from '../../types.js';
import { isUnstarted } from '../../unstarted.js';
import { closeFor } from '../close/close.js';
import { failureOf, outcomeOf, record, rollbackOf, takeFailures } from '../close/outcome.js';
import { trailOf } from '../explain/async-stack.js';
import { isTraced, OPENINGS, TASKS, trace, type TracingChannel } from '../explain/tracing.js';
import { asCancellation } from '../failure/echo.js';
import { cancelled, Failure, type Cancelled, type Ending } from '../failure/ending.js';
import { handOn } from '../failure/fail.js';
import { report } from '../failure/report.js';
import { takeDropped } from '../failure/share.js';
import type { Closer, Lifetime, RunningJob, Writing } from '../tree/lifetime.js';
import { leave } from '../tree/lists.js';
import { noteAbandoned } from './abandoned.js';
import { ABANDONED, cancel, EXPIRED, GIVEN_UP } from './cancellation.js';
import { holdUpsOf } from './hold-ups.js';

/** Whoever started a job. It is answered exactly once; what fails after that is not lost. */
export interface Client<T> {
  /** Whether to hear of all but a success a microtask late, since `await task` subscribes that late. */
  readonly expectsAwaiter?: boolean | undefined;
  /** Whether it hands the result to a caller, who may use it. */
  readonly givesResult?: boolean | undefined;
  /** Told of each try before its function is called. */
  willStart?(job: Job<T>): void;
  answer(ending: Ending<T>, lifetime: Lifetime): void;
  /** Told, unless it has been answered, that the function is over and its lifetime will close. */
  willClose?(outcome: Ending, lifetime: Lifetime): void;
  /** Told that a commit has begun, which a function that closes its own scope does before it is over. */
  willCommit?(): void;
  /** Told that a close will wait for the job no longer. */
  willBeGivenUp?(): void;
  /** Told that the lifetime has closed, with what failed since the answer, which is now its own. */
  gone?(late: Failure | undefined, lifetime: Lifetime): void;
}

/** How long after a deadline its caller still waits for the rollback that the deadline began. */
const ROLLBACK_PATIENCE = 1000;

/** How long something in a lifetime can take from now on, before it overruns a deadline around it. */
export function timeLeft(lifetime: Lifetime): number {
  let left = Infinity;
  for (let above: Lifetime | undefined = lifetime; above; above = above.owner) {
    const { job, closing, closeTimeout } = above;
    const dueAt = Math.min(job?.dueAt ?? Infinity, closing?.dueAt ?? Infinity);
    left = Math.min(left, dueAt - Date.now(), job?.grace?.left ?? Infinity, closeTimeout);
  }
  return Math.max(0, left);
}

/** Tells a client that a lifetime has closed, or else keeps what that failed with after the answer. */
export function tellGone(
  client: Pick<Client<never>, 'gone'>,
  late: Failure | undefined,
  lifetime: Lifetime,
): void {
  if (client.gone) client.gone(late, lifetime);
  else if (late && lifetime.kind === 'resource') handOn(lifetime, late);
  else if (late) report(lifetime, late.error);
}

/**
 * Runs a function in a lifetime, judges how it ended, closes the lifetime and answers the client.
 *
 * It is `running` until the function has `ended`, or was `abandoned` by a deadline. The client can
 * be answered earlier than either, and the lifetime closes later than both.
 */
export abstract class Job<T> implements RunningJob, Closer, Watched {
  watchIndex = -1;
  readonly lifetime: Lifetime;
  work: Promise<unknown> | undefined;
  dueAt: number | undefined;
  protected readonly client: Client<T>;
  #state: 'running' | 'ended' | 'abandoned' = 'running';
  /** Absent once the client has been answered. */
  #answerer: Client<T> | undefined;
  /** How the function ended, unless that is among the failures of its lifetime. */
  #ending: Ending<T> | undefined;
  #stopTimer: Stop | undefined;
  #awaiter: ((value: never) => void) | undefined;

  constructor(lifetime: Writing<'job'>, client: Client<T>) {
    this.lifetime = lifetime;
    this.client = this.#answerer = client;
    lifetime.job = this;
  }

  abstract admit(pressure: number): number;
  /** Deals with a value from the function, which may have been abandoned meanwhile. */
  protected abstract returned(value: T): void;

  get isRunning(): boolean {
    return this.#state === 'running';
  }

  get isAbandoned(): boolean {
    return this.#state === 'abandoned';
  }

  get holdsUpCaller(): boolean {
    return this.isRunning && !(this.lifetime.pressure & ABANDONED);
  }

  /** Calls the function, now. To end with a failure that is already judged, it throws that. */
  start<S>(work: (scope: S) => Awaitable<T>, scope: S, timeout?: number): this {
    if (isTraced(this.#channel)) this.#callInSpan(work, scope, timeout);
    else this.#call(work, scope, timeout);
    return this;
  }

  get #channel(): TracingChannel | undefined {
    return this.lifetime.kind === 'resource' ? OPENINGS : TASKS;
  }

  #callInSpan<S>(work: (scope: S) => Awaitable<T>, scope: S, timeout: number | undefined): void {
    const { lifetime } = this;
    const client = this.client;
    // A task with no name is the library's own business.
    if (lifetime.kind === 'task' && !lifetime.label) return this.#call(work, scope, timeout);
    trace(this.#channel, lifetime, (end) => {
      this.#answerer = { answer: (ending) => end(ending, () => client.answer(ending, lifetime)) };
      this.#call(work, scope, timeout);
    });
  }

  #call<S>(work: (scope: S) => Awaitable<T>, scope: S, timeout: number | undefined): void {
    if (timeout !== undefined) this.limit(timeout);
    try {
      this.work = Promise.resolve(work(scope)).then(
        (value) => this.#fulfilled(value),
        (error: unknown) => this.#threw(error, this.excuse(error)),
      );
    } catch (error) {
      const cancellation = this.excuse(error);
      this.work = Promise.resolve().then(() => this.#threw(error, cancellation));
    }
  }

  /** The ending of a function that has thrown, unless that is a failure. */
  protected excuse(error: unknown): Cancelled | undefined {
    return Failure.is(error) ? undefined : asCancellation(this.lifetime, error);
  }

  #fulfilled(value: T): void {
    try {
      if (isUnstarted(value)) {
        throw badArgument(
          `${printablePath(this.lifetime)} returned work that it never started. ` +
            'Pass it on, or call it, as in every(ms, tick)(scope).',
        );
      }
      if (this.isAbandoned) this.#state = 'ended';
      this.returned(value);
    } catch (error) {
      this.#threw(error, undefined);
    }
  }

  /** @param cancellation - Present if that is what the error was, at the time of the throw. */
  #threw(error: unknown, cancellation: Cancelled | undefined): void {
    const { lifetime } = this;
    const judged = Failure.is(error) ? error : Failure.behind(error, lifetime.serial);
    if (!this.isRunning) {
      this.#state = 'ended';
      // A close that gave up on it has thrown that error already.
      const failure = failureOf(lifetime);
      const isKnown = cancellation ?? (failure && error === failure.error);
      if (!isKnown) report(lifetime, judged ? judged.error : error);
      return;
    }
    const ending = cancellation ?? judged ?? this.failed(error);
    const dropped = ending.status === 'failed' ? takeDropped(lifetime, error) : [];
    this.end(dropped.length > 0 ? Failure.all([ending as Failure, ...dropped]) : ending);
  }

  /** The ending of a function that has thrown a real error of its own. */
  protected failed(error: unknown): Ending<T> {
    return Failure.of(error, this.lifetime);
  }

  /** Closes the lifetime, then answers. Any real failure outweighs a result or a cancellation. */
  protected end(ending: Ending<T>, state: 'ended' | 'abandoned' = 'ended'): void {
    const { lifetime } = this;
    this.#state = state;
    const hasFailed = ending.status === 'failed';
    // If the function has closed its own scope, that call gets the errors of the close, and not this one.
    if (hasFailed && lifetime.isOpen) record(lifetime, ending);
    else this.#ending = ending;
    if (this.#answerer) this.client.willClose?.(failureOf(lifetime) ?? ending, lifetime);
    closeFor(this, lifetime, hasFailed ? undefined : ending);
  }

  closed(ofClose: Failure | undefined, lifetime: Lifetime): void {
    const ending = this.#ending;
    if (ending?.status === 'failed') record(lifetime, ending);
    const failure = ofClose ?? takeFailures(lifetime);
    // With no ending left, its failures have gone out with an early answer.
    const own = ending?.status === 'failed' ? undefined : ending;
    const last = failure ?? rollbackOf(lifetime) ?? own ?? cancelled(undefined);
    if (last.status !== 'returned' && this.client.expectsAwaiter) void this.#concludeSoon(last);
    else this.#conclude(last);
  }

  async #concludeSoon(ending: Ending<T>): Promise<void> {
    await Promise.resolve();
    this.#conclude(ending);
  }

  #conclude(ending: Ending<T>): void {
    const { lifetime } = this;
    const late = !this.#answerer && ending.status === 'failed' ? ending : undefined;
    this.finish(ending);
    leave(lifetime);
    tellGone(this.client, late, lifetime);
  }

  /** Lets go of the lifetime, which has closed or is now an open resource, and answers. */
  protected finish(ending: Ending<T>): void {
    this.#state = 'ended';
    (this.lifetime as Writing<'job'>).job = undefined;
    this.#stopTimer?.();
    unwatch(this);
    this.#answer(ending);
  }

  #answer(ending: Ending<T>): void {
    const answerer = this.#answerer;
    this.#answerer = undefined;
    if (answerer && ending.status === 'failed') this.willFail?.(ending);
    answerer?.answer(ending, this.lifetime);
  }

  /** Told that the client is about to get a failure. */
  protected willFail?(failure: Failure): void;

  willCommit(): void {
    this.client.willCommit?.();
  }

  willBeGivenUp(): void {
    this.client.willBeGivenUp?.();
  }

  /**
   * Starts the clock anew. It runs until the lifetime has closed.
   *
   * @param after - Milliseconds that pass before it counts.
   */
  limit(timeout: number, after = 0): void {
    const verb = this.lifetime.kind === 'resource' ? 'open' : 'finish';
    const expire = (): unknown => this.expire(`${verb} within ${timeout} ms`);
    this.#stopTimer?.();
    this.#stopTimer = startTimer(after + timeout, expire);
    this.dueAt = Date.now() + after + timeout;
  }

  /**
   * Gives up on the job with a `TimeoutError`, which says what it did not do.
   *
   * @returns That error, unless the work had ended in time.
   */
  expire(what: string): Error | undefined {
    this.dueAt = undefined;
    const error = new TimeoutError(`${printablePath(this.lifetime)} did not ${what}.`);
    const timeout = Failure.of(error);
    this.interrupt(error, timeout);
    return this.lifetime.failures?.has(timeout) ? error : undefined;
  }

  /** Gives up on the job and all beneath it, and answers the client without waiting for them. */
  interrupt(reason: unknown, timeout?: Failure): void {
    const { lifetime } = this;
    const isRunning = this.isRunning;
    // The answer must agree with a commit that has begun.
    if (!isRunning && (lifetime.closing?.isCommitting ?? true)) return;
    const { hasFunction, hasCleanup } = holdUpsOf(lifetime);
    // Work that ended in time has not timed out, however long its rollback takes.
    const isLate = isRunning || hasFunction || outcomeOf(lifetime)?.status === 'returned';
    if (timeout) this.#stopTimer?.();
    if (timeout && isLate) record(lifetime, timeout);
    // A task has an owner, whose close can go on waiting for it in good order.
    cancel(lifetime, reason, EXPIRED | GIVEN_UP | (lifetime.kind === 'task' ? 0 : ABANDONED));
    this.answerSoon(() => {
      // It waits for a rollback that it began, and for one that was under way only if that is quick.
      if (hasCleanup) return afterMicrotasks(() => this.#answerEarly());
      this.#stopTimer?.();
      this.#stopTimer = startTimer(ROLLBACK_PATIENCE, () => this.#answerEarly());
    });
  }

  /**
   * Lets the functions that heed their signals unwind, and keeps the client waiting for no other.
   *
   * @param ifRollingBack - Called if only cleanups are left.
   */
  protected answerSoon(ifRollingBack?: () => void): void {
    afterMicrotasks(() => {
      if (!this.#answerer) return;
      if (this.holdsUpCaller || holdUpsOf(this.lifetime).hasFunction) this.#answerEarly();
      else ifRollingBack?.();
    });
  }

  #answerEarly(): void {
    const { lifetime } = this;
    if (!this.#answerer) return;
    this.#answer(takeFailures(lifetime) ?? cancelled(lifetime.cancellation?.reason));
  }

  pressed(): void {
    if (this.isRunning && this.lifetime.pressure & ABANDONED)
      afterMicrotasks(() => this.isRunning && this.abandon());
  }

  /** Releases what the function has registered, and stops waiting for it and all beneath it. */
  abandon(): void {
    const { lifetime } = this;
    if (lifetime.phase !== 'closed') {
      cancel(lifetime, lifetime.parent?.cancellation?.reason, EXPIRED | ABANDONED | GIVEN_UP);
    }
    if (!this.isRunning) return;
    void this.work?.then(noteAbandoned(lifetime));
    this.end(cancelled(lifetime.cancellation?.reason), 'abandoned');
  }

  /** Makes async stacks lead from the function to whoever awaits the promise that `resolve` settles. */
  traceTo(resolve: (value: never) => void): void {
    this.#awaiter = resolve;
    watch(this);
  }

  provedSlow(): void {
    if (this.isRunning && this.work && this.#awaiter) trailOf(this.work).leadTo(this.#awaiter);
  }
}
