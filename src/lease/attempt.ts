import { errorsOf } from '../errors/combine.js';
import type { Thrown } from '../errors/thrown.js';
import {
  acquire,
  cancelled,
  CancelListener,
  close,
  closeValue,
  DONE,
  explainSlowOpening,
  handOn,
  report,
  shareWithOwner,
  Wait,
  type Client,
  type Ending,
  type Failure,
  type Lifetime,
} from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { unwatch, type Watched } from '../time/microtasks.js';
import { nest } from '../time/nesting.js';
import { waitFor } from '../time/signal.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import type { Awaitable } from '../types.js';
import { labelFor } from './holder.js';
import type { Lender } from './lender.js';
import { Value, type ValueClient } from './value.js';

/** A caller's wait. One that is for a lease gets that with the value. */
type Waiter<T> = Wait<T> & { isForLease?: boolean };

/** The slot or pool that a value opens for. */
export interface AttemptClient<T> extends ValueClient<T> {
  readonly resource: Resource<T>;
  /** What each value is called in paths, if not by the name of its lazy. */
  readonly valueName: string | undefined;
  /** Told how it went. It is to call {@link Attempt.deliver}. */
  opened(attempt: Attempt<T>, ending: Ending<T>): void;
}

/** The opening of one value, with its retries, and the callers who wait for it. */
export class Attempt<T> implements Client<T>, Watched {
  watchIndex = -1;
  /** The lender's, which names it in a deadlock. */
  readonly lifetime: Lifetime;
  readonly isUrgent = true;
  readonly advice = 'Break the cycle, or start one side with scope.forget().';
  readonly value: Value<T>;
  readonly waiters = new Set<Waiter<T>>();
  /** Whether a reset or a close has cut it short. */
  wasCancelled = false;
  /** Whether it was begun while an earlier value was in use. */
  isSuccessor = false;
  /** The error that it was last retried for. */
  retried: Thrown | undefined;
  readonly #lender: Lender<T>;
  readonly #client: AttemptClient<T>;
  /** The earlier values whose release the factory waits for. */
  readonly #queuedBehind = new Set<Lifetime>();
  #wake: (() => void) | undefined;
  #wasAwaited = false;
  #hasMetStale = false;
  /** Whether a caller who passed no scope may be the function of the lender's owner. */
  #mayBeOwners = false;
  #listener: CancelListener | undefined;
  #stopNotice: Stop | undefined;

  constructor(lender: Lender<T>, client: AttemptClient<T>, earlier: readonly Value<T>[] = []) {
    this.lifetime = lender.lifetime;
    this.value = new Value(lender, client);
    this.#lender = lender;
    this.#client = client;
    for (const value of earlier) value.whenReleased(this.#queueBehind(value.lifetime));
    lender.attempts.add(this);
  }

  /** Whether it opens a successor that no caller has had to wait for. */
  get isRefresh(): boolean {
    return this.isSuccessor && !this.#wasAwaited;
  }

  waitsFor(): Lifetime[] {
    return [this.value.lifetime, ...this.#queuedBehind];
  }

  /** @param caller - Ends the wait when it is cancelled, which it must not be yet. */
  wait(caller: AbortSignal | Lifetime | undefined, isForLease: boolean): Promise<T> {
    const wait: Waiter<T> = new Wait(this, this.waiters, caller);
    if (isForLease) wait.isForLease = true;
    this.#wasAwaited = true;
    wait.onEnd = this.#lender.pulses?.watch();
    // A caller who passes the scope of a factory, or of what that is opening, says that it waits.
    let { scope } = wait;
    this.#mayBeOwners ||= !scope && this.lifetime.owner?.isOpen !== false;
    for (; scope?.kind === 'resource' && scope.job?.isRunning; scope = scope.parent) {
      if (scope.parent?.kind === 'value') wait.declare(scope.job);
    }
    return wait.promise;
  }

  /** Runs the factory, as soon as the earlier values have been released. */
  begin(): void {
    const { lifetime } = this.value;
    // Whatever cancels it begins its release, which waits for the factory.
    if (!lifetime.cancellation) {
      this.#listener = new CancelListener(lifetime, () => closeValue(lifetime));
    }
    this.#lender.inContext(() => this.#open());
  }

  /** Gives what to call when `earlier` has closed. */
  #queueBehind(earlier: Lifetime): () => false {
    this.#queuedBehind.add(earlier);
    return () => {
      this.#queuedBehind.delete(earlier);
      if (this.#queuedBehind.size === 0) this.#wake?.();
      return false;
    };
  }

  #open(): void {
    const { value } = this;
    const { lifetime } = value;
    if (lifetime.cancellation)
      return this.answer(cancelled(lifetime.cancellation.reason), lifetime);
    const lender = this.#lender;
    const { timeout, retry } = lender.options;
    // The wait is part of the opening, so that the timeout and a cancellation end it too.
    const work = (scope: Scope): Awaitable<T> =>
      this.#queuedBehind.size > 0 ? this.#callLater(scope) : this.#call(scope);
    const onRetry = (error: unknown): void => void (this.retried = { error });
    const label = labelFor(this.#client.valueName, value);
    const request = { label, work, scopeOf: lender.scopeOf, timeout, retry, onRetry };
    if (!lender.pulses) return acquire(lifetime, request, this);
    lender.pulses.open(lifetime, request, this, () => lender.inContext(() => this.#open()));
  }

  #call(scope: Scope): Awaitable<T> {
    this.value.willOpen();
    // A factory may get the next lazy of a chain, whose factory may get the next.
    return nest(this.#client.resource, scope) as Awaitable<T>;
  }

  async #callLater(scope: Scope): Promise<T> {
    await waitFor((wake) => ((this.#wake = wake), () => {}), scope.signal);
    scope.signal.throwIfAborted();
    return await this.#call(scope);
  }

  answer(ending: Ending<T>, resource: Lifetime): void {
    const { value } = this;
    // What it was made from is already out of use. Only once, or it might never end.
    if (
      ending.status === 'returned' &&
      value.isStale &&
      !this.#hasMetStale &&
      !value.isTransaction
    ) {
      this.#hasMetStale = true;
      const next = this.#queueBehind(resource);
      const stopPulse = this.#lender.pulses?.release(resource, next);
      close(resource, DONE, (failure) => {
        stopPulse?.();
        if (failure) handOn(resource, failure);
        next();
      });
      return this.#open();
    }
    unwatch(this);
    this.#stopNotice?.();
    this.#listener?.stop();
    this.wasCancelled = value.lifetime.cancellation !== undefined;
    const result = value.opened(ending, resource);
    this.#lender.attempts.delete(this);
    this.#client.opened(this, result);
  }

  /** Nobody asked for a refresh, so only its rollback can fail the close that cut it short. */
  gone(late: Failure | undefined, resource: Lifetime): void {
    const ofClose = this.isRefresh ? late?.ofCleanups : late;
    if (ofClose) handOn(resource, ofClose);
    if (!late || late === ofClose) return;
    const taken = new Set(ofClose && errorsOf(ofClose.error));
    for (const error of errorsOf(late.error)) if (!taken.has(error)) report(this.lifetime, error);
  }

  /** Answers the waiters, and sees that a failure is not lost. */
  deliver(ending: Ending<T>): void {
    const { value } = this;
    const ofUnknownCallers = ending.status === 'failed' ? this.#secure(ending) : ending;
    for (const wait of this.waiters) {
      const { scope, isForLease } = wait;
      if (scope && isForLease && ending.status === 'returned') value.lend(scope);
      if (scope) wait.answer(ending, value.lifetime, scope);
      else wait.settle(ofUnknownCallers);
    }
    if (ending.status === 'returned' && value.isStale) value.invalidate();
  }

  /** Keeps a failure that no caller is known to hear. Gives what those who passed no scope get. */
  #secure(failure: Failure): Ending<never> {
    const { lifetime: lender, value } = this;
    if (this.waiters.size === 0) {
      // Like any release, a rollback is for the close that waits for it to throw.
      const isCutShort = this.isRefresh && this.wasCancelled;
      if (isCutShort || failure.ofCleanups === failure) this.gone(failure, value.lifetime);
      else report(lender, failure.error);
    } else if (this.#mayBeOwners && [...this.waiters].some(({ scope }) => !scope)) {
      const { owner = lender } = lender;
      const scope = owner.isOpen && !lender.isOpen ? lender : owner;
      if (scope.isOpen || this.wasCancelled) return shareWithOwner(value.lifetime, failure, scope);
      // The close has let it go on, for a caller who may well handle this. So it fails no scope.
      report(lender, failure.error);
    }
    return failure;
  }

  /** Says, after a while, what an opening with no timeout still waits for. */
  provedSlow(): void {
    this.#stopNotice ??= startTimer(NOTICE_AFTER, () => {
      const isQueued = this.#queuedBehind.size > 0;
      const otherwise = isQueued ? 'the release of its last value' : 'its factory';
      void explainSlowOpening(this.value.lifetime, otherwise);
    });
  }
}
