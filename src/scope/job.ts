import { badArgument, isObject } from '../errors/checks.js';
import { CancelledError, TimeoutError } from '../errors/classes.js';
import { combine } from '../errors/combine.js';
import { plain, shorten } from '../errors/text.js';
import { afterMicrotasks } from '../time/microtasks.js';
import { startTimer, type Stop } from '../time/timer.js';
import { cancel, isEchoOf, type Cancellation } from './cancel.js';
import { openings } from './cleanup.js';
import { close } from './close.js';
import type { Failure, Lifetime } from './lifetime.js';
import { heldBy, own } from './ownership.js';
import { report } from './report.js';
import { scopeOf } from './scope.js';
import type { Resource } from './types.js';

export type Ending<T> =
  | { readonly status: 'returned'; readonly value: T }
  | { readonly status: 'cancelled'; readonly error: unknown }
  | Failed;

export interface Failed {
  readonly status: 'failed';
  /** The errors as one throwable. */
  readonly error: unknown;
  readonly errors: readonly unknown[];
}

/** Whoever started a job. It is answered exactly once; what fails after that is not lost. */
export interface Client<T> {
  answer(ending: Ending<T>, lifetime: Lifetime): void;
  /** Told that the function has ended, and its lifetime is about to close. */
  willClose?(): void;
}

export function failed(errors: readonly unknown[]): Failed {
  // A cancellation that one of the others caused adds nothing to it.
  const real = errors.filter(
    (error) =>
      !(error instanceof CancelledError && 'cause' in error && errors.includes(error.cause)),
  );
  return { status: 'failed', error: combine(real), errors: real };
}

/** A client that settles a promise. */
export class Promised<T> implements Client<T> {
  readonly promise: Promise<T>;
  resolve!: (value: T) => void;
  reject!: (error: unknown) => void;

  constructor() {
    this.promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  answer(ending: Ending<T>): void {
    if (ending.status === 'returned') this.resolve(ending.value);
    else this.reject(ending.error);
  }
}

const unstarted = new WeakSet<object>();

/** Marks work that a function such as `every` makes. Returning it would silently do nothing. */
export function mustBeStarted<Work extends Resource<unknown>>(work: Work): Work {
  unstarted.add(work);
  return work;
}

// oxlint-disable-next-line unicorn/no-thenable
const NEVER = { then(): void {} };

/**
 * Runs a function in a lifetime: a task, a `Scope.run` body, or one try at opening a resource. The
 * lifetime closes when the function settles, unless it is a resource that has opened.
 */
export class Job<T> {
  /** Called when the lifetime has closed, which can be long after the answer. */
  onGone: (() => void) | undefined;
  readonly #lifetime: Lifetime;
  #client: Client<T> | undefined;
  #isRunning = true;
  #work: Promise<unknown> | undefined;
  #isTraced = false;
  #stopTimer: Stop | undefined;
  #timeout: Failure | undefined;
  /** Whether the caller would rather leave the function running than wait for it. */
  #isImpatient = false;
  /** Set on giving up: the values that were released then, and so must not be again. */
  #released: Set<unknown> | undefined;

  constructor(lifetime: Lifetime, client: Client<T>) {
    this.#lifetime = lifetime;
    this.#client = client;
    lifetime.job = this;
    if (lifetime.kind === 'resource') openings.inFlight++;
  }

  start(work: Resource<T>, timeout?: number): this {
    if (timeout !== undefined) this.limit(timeout);
    const lifetime = this.#lifetime;
    try {
      this.#work = Promise.resolve(work(scopeOf(lifetime))).then(
        (value) => {
          this.#returned(value);
          return this.#isTraced ? NEVER : undefined;
        },
        (error: unknown) => this.#rejected(error, lifetime.cancellation),
      );
    } catch (error) {
      const { cancellation } = lifetime;
      this.#work = Promise.resolve().then(() => this.#rejected(error, cancellation));
    }
    return this;
  }

  /**
   * Waits a microtask, since `await task` subscribes that late and must still count as awaiting.
   */
  #rejected(error: unknown, cancellation: Cancellation | undefined): unknown {
    void Promise.resolve().then(() => this.#threw(error, cancellation));
    return NEVER;
  }

  /**
   * Makes async stack traces lead from the function to whoever awaits `promised`, which is also how
   * a cycle of lazies is seen through a job. V8 follows the link, though it never fires.
   */
  traceTo(promised: { resolve(value: never): void }): void {
    if (!this.#isRunning) return;
    this.#isTraced = true;
    // oxlint-disable-next-line typescript/unbound-method
    void this.#work?.then(promised.resolve as (value: unknown) => void);
  }

  /** Starts the clock. */
  limit(timeout: number): void {
    const lifetime = this.#lifetime;
    this.#stopTimer = startTimer(timeout, () => {
      const verb = lifetime.kind === 'resource' ? 'open' : 'finish';
      const path = plain(shorten(lifetime.path));
      const error = new TimeoutError(`${path} did not ${verb} within ${timeout} ms.`);
      this.#timeout = { error };
      this.interrupt(error);
    });
  }

  /** Cancels the function. An opening that ignores this is abandoned. */
  interrupt(reason: unknown): void {
    this.#isImpatient = true;
    cancel(this.#lifetime, reason);
    this.#answerSoon();
  }

  /** Called when the lifetime is cancelled. */
  cancelled(): void {
    if (this.#lifetime.kind === 'resource') this.#answerSoon();
  }

  /** Lets a function that heeds its signal unwind, and then keeps the client waiting no longer. */
  #answerSoon(): void {
    afterMicrotasks(() => {
      if (!this.#isRunning) return;
      const lifetime = this.#lifetime;
      if (this.#isImpatient && lifetime.kind === 'resource') return this.abandon();
      if (this.#timeout) lifetime.addFailure(this.#timeout);
      this.#timeout = undefined;
      const errors = lifetime.takeErrors();
      const reason = lifetime.cancellation?.reason;
      this.#answer(errors.length > 0 ? failed(errors) : { status: 'cancelled', error: reason });
    });
  }

  /** Releases what the function has registered, and stops waiting for it. */
  abandon(): void {
    if (!this.#isRunning) return;
    this.#lifetime.abandoned = true;
    this.#released = heldBy(this.#lifetime);
    this.#end({ status: 'cancelled', error: this.#lifetime.cancellation?.reason });
  }

  #returned(value: T): void {
    const lifetime = this.#lifetime;
    if (typeof value === 'function' && unstarted.has(value)) {
      const advice = 'Pass it on, or call it, as in every(ms, tick)(scope).';
      return this.#threw(
        badArgument(`${plain(lifetime.path)} returned work that it never started. ${advice}`),
      );
    }
    if (lifetime.kind !== 'resource') {
      if (!this.#isRunning) return;
      lifetime.committed = true;
      return this.#end({ status: 'returned', value });
    }

    try {
      if (isObject(value) && !this.#released?.has(value)) own(lifetime, value);
    } catch (error) {
      return this.#threw(error);
    }
    if (!this.#isRunning) return;
    const { cancellation } = lifetime;
    if (cancellation) return this.#end({ status: 'cancelled', error: cancellation.reason });
    this.#stop();
    lifetime.job = undefined;
    lifetime.takeTurn();
    this.#answer({ status: 'returned', value });
  }

  /** @param cancellation - The one that had happened by the time of the throw, if any. */
  #threw(error: unknown, cancellation?: Cancellation): void {
    const isClean = cancellation && isEchoOf(cancellation.reason, error);
    if (this.#isRunning) this.#end(isClean ? { status: 'cancelled', error } : failed([error]));
    else if (!isClean) report(this.#lifetime, error);
  }

  #stop(): void {
    if (this.#lifetime.kind === 'resource') openings.inFlight--;
    this.#isRunning = false;
    this.#stopTimer?.();
  }

  /** Closes the lifetime, then answers. Any real failure outweighs a result or a cancellation. */
  #end(ending: Ending<T>): void {
    const lifetime = this.#lifetime;
    this.#stop();
    // The function may have closed its own scope, whose errors then went to that call.
    const wasClosed = lifetime.disposed;
    const timeout = this.#timeout;
    this.#client?.willClose?.();
    if (!wasClosed) {
      if (timeout) lifetime.addFailure(timeout);
      if (ending.status === 'failed') lifetime.addFailure(ending);
      else if (ending.status === 'cancelled') lifetime.setback = lifetime.failure ?? ending;
    }
    close(lifetime, (errors) => {
      if (wasClosed) {
        errors = [
          ...(timeout ? [timeout.error] : []),
          ...(ending.status === 'failed' ? ending.errors : []),
        ];
      }
      this.#answer(errors.length > 0 ? failed(errors) : ending);
      lifetime.job = undefined;
      lifetime.leave();
      this.onGone?.();
    });
  }

  #answer(ending: Ending<T>): void {
    const client = this.#client;
    this.#client = undefined;
    const lifetime = this.#lifetime;
    if (client) return client.answer(ending, lifetime);
    if (ending.status !== 'failed') return;
    // The close that has been waiting for this rollback is as good as a caller.
    const { kind, parent } = lifetime;
    if (kind === 'resource' && parent?.closing) parent.addFailure(ending);
    else report(lifetime, ending.error);
  }
}
