import {
  checkBoolean,
  checkDuration,
  checkFunction,
  checkName,
  checkOptions,
  checkPolicy,
} from '../errors/checks.js';
import { CancelledError, closedError, withCode } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import { cancel } from '../scope/cancel.js';
import { closeAsync } from '../scope/close.js';
import type { Ending } from '../scope/job.js';
import { Lifetime, lifetimeOf, type Failure } from '../scope/lifetime.js';
import { report } from '../scope/report.js';
import { drawTree, snapshot } from '../scope/snapshot.js';
import { aliasAsyncDispose, inspect, lifetimeKey } from '../symbols.js';
import type { ErrorHandler, Resource } from '../scope/types.js';
import type { RetryPolicy } from '../time/backoff.js';
import { signalOf, type SignalOptions } from '../time/signal.js';
import { Attempt } from './attempt.js';

/** Options of an {@link AsyncLazy}. */
export interface LazyOptions {
  /** Its name in paths, trees and messages. Default: the function's name. */
  readonly name?: string | undefined;
  /** Milliseconds allowed for each try. */
  readonly timeout?: number | undefined;
  /** When to try again before the callers are told of a failure. */
  readonly retry?: RetryPolicy | undefined;
  /** Keeps a failure until `reset()`. By default the next `get()` tries again. */
  readonly cacheFailure?: boolean | undefined;
  /** Receives errors that have no caller. Default: the owner's handler, else `console.error`. */
  readonly onError?: ErrorHandler | undefined;
}

const CHECKS = {
  name: checkName,
  timeout: checkDuration,
  retry: checkPolicy,
  cacheFailure: checkBoolean,
  onError: checkFunction,
};

/**
 * A resource that opens on first use. Concurrent callers share one attempt, a failure is not kept,
 * and a cycle between lazies rejects with a `DeadlockError` instead of hanging.
 *
 * @example
 * ```ts
 * await using db = new AsyncLazy(database, { timeout: 5000 });
 * const [first, second] = await Promise.all([db.get(), db.get()]); // opened once
 * ```
 */
export class AsyncLazy<T> implements AsyncDisposable {
  readonly #resource: Resource<T>;
  readonly #options: LazyOptions;
  /**
   * Holds the attempt or the value. A reset or a failure closes it and puts a new one in its place.
   */
  #lifetime: Lifetime;
  /** Settles when every earlier lifetime has closed. */
  #retiring: Promise<unknown> | undefined;
  #attempt: Attempt<T> | undefined;
  #ready: { readonly value: T; readonly promise: Promise<T> } | undefined;
  #failure: Failure | undefined;

  /** Makes a lazy that belongs to the caller. For one that a scope owns, call `scope.lazy`. */
  constructor(resource: Resource<T>, options?: LazyOptions) {
    checkFunction('resource', resource);
    checkOptions(options, CHECKS);
    this.#resource = resource;
    this.#options = { ...options };
    this.#lifetime = this.#newLifetime(undefined);
  }

  /** Where the lazy is in its life. After `failed`, `get()` tries again unless `cacheFailure`. */
  get state(): 'idle' | 'starting' | 'ready' | 'failed' | 'disposed' {
    const lifetime = this.#lifetime;
    if (lifetime.disposed) return 'disposed';
    if (this.#ready) return 'ready';
    if (lifetime.parent?.disposed) return 'disposed';
    if (this.#attempt) return 'starting';
    return this.#failure ? 'failed' : 'idle';
  }

  /** The value, for synchronous code. Throws `TENURE_NOT_READY` rather than start or block. */
  get value(): T {
    const { state } = this;
    if (state === 'disposed') throw this.#disposedError();
    if (this.#ready) return this.#ready.value;
    const message = `"${plain(this.#lifetime.name)}" is ${state}, not ready. Await get() first.`;
    const options = this.#failure && { cause: this.#failure.error };
    throw withCode(new Error(message, options), 'TENURE_NOT_READY');
  }

  /**
   * The value, opening it if need be. The signal ends this caller's wait, never the attempt. Inside
   * another lazy's factory, pass that factory's scope: cycles are then found on every engine.
   */
  get(options?: SignalOptions): Promise<T> {
    const ready = this.#ready;
    if (ready && options === undefined && this.#lifetime.phase === 'open') return ready.promise;
    return this.#getSlowly(options);
  }

  #getSlowly(options: SignalOptions | undefined): Promise<T> {
    // Reading a scope's signal would make it a controller, of which a ready lazy has no need.
    const signal = this.#ready && lifetimeOf(options) ? undefined : signalOf(options);
    if (this.state === 'disposed') return Promise.reject(this.#disposedError());
    if (this.#ready) return this.#ready.promise;
    if (signal?.aborted) return Promise.reject(signal.reason);
    if (this.#failure && this.#options.cacheFailure) return Promise.reject(this.#failure.error);
    const attempt = this.#attempt ?? this.#newAttempt();
    const result = attempt.wait(options);
    attempt.begin(this.#retiring);
    return result;
  }

  /**
   * Begins to open the value, without waiting. If nobody waits for it, a failure goes to `onError`.
   */
  start(): void {
    const { state } = this;
    if (state === 'disposed') throw this.#disposedError();
    if (state === 'idle' || (state === 'failed' && !this.#options.cacheFailure)) {
      this.#newAttempt().begin(this.#retiring);
    }
  }

  /** Releases the value, or cancels the attempt. The next `get()` opens anew once that is done. */
  reset(): Promise<void> {
    if (this.state === 'disposed') return Promise.reject(this.#disposedError());
    const message = `"${plain(this.#lifetime.name)}" was reset.`;
    this.#lifetime.committed = true;
    return this.#renew(new CancelledError(message));
  }

  /** Releases the value for good. An attempt in flight is cancelled and waited for. */
  disposeAsync(): Promise<void> {
    if (!this.#lifetime.disposed) this.#lifetime.committed = true;
    this.#ready = this.#attempt = undefined;
    return this.#retire(this.#lifetime);
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#lifetime;
  }

  /** @internal */
  [inspect](): string {
    return drawTree(snapshot(this.#lifetime));
  }

  #newLifetime(owner: Lifetime | undefined): Lifetime {
    const lifetime = new Lifetime('lazy', this.#options.name ?? this.#resource, owner);
    const stateOf = (): AsyncLazy<T>['state'] => this.state;
    lifetime.supervisor = {
      get state() {
        const state = stateOf();
        return state === 'disposed' ? 'closing' : state;
      },
      taskFailed: (error, task) => {
        this.#discard({ error });
        report(task, error);
      },
    };
    if (owner && !owner.disposed) lifetime.takeTurn();
    return lifetime.configure({ onError: this.#options.onError });
  }

  #newAttempt(): Attempt<T> {
    const lifetime = this.#lifetime;
    // An owner waits for an attempt as for any opening, and releases the value in the same order.
    if (lifetime.parent) lifetime.join();
    this.#failure = undefined;
    const attempt = new Attempt(lifetime, this.#resource, this.#options, (ending) => {
      if (this.#attempt === attempt) this.#attemptEnded(ending);
    });
    return (this.#attempt = attempt);
  }

  #attemptEnded(ending: Ending<T>): void {
    this.#attempt = undefined;
    if (this.#lifetime.disposed) return;
    if (ending.status === 'returned') {
      this.#ready = { value: ending.value, promise: Promise.resolve(ending.value) };
      if (this.#lifetime.parent) this.#lifetime.takeTurn();
    } else {
      this.#discard(ending);
      this.#failure = ending;
    }
  }

  /** Starts afresh after a failure, with no caller to take the errors of the release. */
  #discard(failure: Failure): void {
    const lifetime = this.#lifetime;
    lifetime.setback = failure;
    this.#renew().catch((error: unknown) => report(lifetime, error));
  }

  #renew(reason?: unknown): Promise<void> {
    const old = this.#lifetime;
    this.#ready = this.#attempt = this.#failure = undefined;
    this.#lifetime = this.#newLifetime(old.parent);
    return this.#retire(old, reason);
  }

  /** Closes a lifetime, and also waits for those before it. */
  async #retire(lifetime: Lifetime, reason?: unknown): Promise<void> {
    const earlier = this.#retiring;
    // Announced before the close begins, since its first cleanup may already call get().
    let done!: () => void;
    const retiring = (this.#retiring = new Promise<void>((resolve) => (done = resolve)));
    try {
      if (reason) cancel(lifetime, reason);
      await closeAsync(lifetime);
    } finally {
      if (earlier) await earlier;
      if (this.#retiring === retiring) this.#retiring = undefined;
      done();
    }
  }

  #disposedError(): Error {
    return closedError(`"${plain(this.#lifetime.name)}" is disposed, and cannot be used again.`);
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}

/** Makes a lazy that `owner` releases. */
export function lazyIn<T>(
  owner: Lifetime,
  resource: Resource<T>,
  options?: LazyOptions,
): AsyncLazy<T> {
  const lazy = new AsyncLazy(resource, options);
  const lifetime = lazy[lifetimeKey];
  lifetime.parent = owner;
  lifetime.settings = owner.settings;
  lifetime.configure({ onError: options?.onError }).takeTurn();
  return lazy;
}
