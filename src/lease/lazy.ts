import { checkBoolean, checkFunction, checkOptions } from '../errors/checks.js';
import { CancelledError, withCode } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  cancel,
  canOpenValue,
  declareUse,
  lifetimeKey,
  lifetimeOf,
  printAsTree,
  traceWait,
  type Lifetime,
} from '../kernel/index.js';
// oxlint-disable-next-line import/no-cycle -- A lazy gives scopes, and scope.lazy gives a lazy.
import { scopeOf, type Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { aliasAsyncDispose } from '../symbols.js';
import { reasonOf, signalOf, type SignalOptions } from '../time/signal.js';
import { holderFor } from './holder.js';
import { checkTime, LEASE_CHECKS, Lender } from './lender.js';
import { whenReleased } from './reset.js';
import { Slot } from './slot.js';
import type { LeaseOptions } from './types.js';

/** Options of an {@link AsyncLazy}. */
export interface LazyOptions<T = unknown> extends LeaseOptions<T> {
  /** Keeps a failure until `reset()`. By default the next `get()` tries again. */
  readonly cacheFailure?: boolean | undefined;
  /**
   * Milliseconds from its opening until a use of a value opens its successor in the background, or a
   * function that gives them. The value serves until that is there, or until its `maxAge`.
   */
  readonly refreshAfter?: number | ((value: T) => number) | undefined;
}

const CHECKS = { ...LEASE_CHECKS, cacheFailure: checkBoolean, refreshAfter: checkTime };

/** The lender of one value. */
class LazyLender<T> extends Lender<T> {
  declare readonly options: LazyOptions<T>;
  readonly slot: Slot<T>;

  constructor(resource: Resource<T>, options: LazyOptions<T> | undefined, owner?: Lifetime) {
    super('lazy', resource, options, scopeOf, owner);
    this.slot = new Slot(this, resource);
  }

  get state(): 'idle' | 'starting' | 'ready' | 'failed' | 'closing' {
    const { current, attempt, failure } = this.slot;
    if (current) return 'ready';
    if (!canOpenValue(this.lifetime)) return 'closing';
    if (attempt) return 'starting';
    return failure ? 'failed' : 'idle';
  }
}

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
  readonly #lender: LazyLender<T>;
  readonly #slot: Slot<T>;
  #lease: ((scope: Scope) => Promise<T>) | undefined;

  /** Makes a lazy that belongs to the caller. For one that a scope owns, call `scope.lazy`. */
  constructor(resource: Resource<T>, options?: LazyOptions<NoInfer<T>>);
  /** @internal */
  constructor(
    resource: Resource<T>,
    options: LazyOptions<T> | undefined,
    key: typeof lifetimeKey,
    owner: Lifetime,
  );
  constructor(resource: Resource<T>, options?: LazyOptions<T>, key?: symbol, owner?: Lifetime) {
    checkFunction('resource', resource);
    checkOptions(options, CHECKS);
    this.#lender = new LazyLender(resource, options, key === lifetimeKey ? owner : undefined);
    this.#slot = this.#lender.slot;
  }

  /** Where the lazy is in its life. After `failed`, `get()` tries again unless `cacheFailure`. */
  get state(): 'idle' | 'starting' | 'ready' | 'failed' | 'disposed' {
    const { state } = this.#lender;
    return state === 'closing' ? 'disposed' : state;
  }

  /** The value, for synchronous code. With none, it throws `TENURE_NOT_READY` rather than start or block. */
  get value(): T {
    const current = this.#slot.usable();
    current?.touch();
    if (current) return current.value;
    const { state } = this;
    if (state === 'disposed') throw this.#lender.disposedError('get');
    const { name } = this.#lender.lifetime;
    const { failure } = this.#slot;
    const message = `"${plain(name)}" is ${state}, not ready. Await get() first.`;
    throw withCode(new Error(message, failure && { cause: failure.error }), 'TENURE_NOT_READY');
  }

  /**
   * The value, opening it if need be. The signal ends this caller's wait, never the attempt. Pass
   * the caller's scope: its owner then releases the lazy after that scope, and cycles are found on
   * every engine. If the value can be reset or expire while it is in use, take a `lease` instead.
   */
  get(options?: SignalOptions): Promise<T> {
    const ready = this.#slot.current?.ready;
    if (ready && options === undefined) return ready;
    const scope = lifetimeOf(options);
    if (!scope) return this.#getSlowly(undefined, signalOf(options));
    declareUse(this.#lender.lifetime, scope);
    // Reading a scope's signal would make it a controller, of which there is no need.
    return ready ?? this.#getSlowly(scope, undefined);
  }

  #getSlowly(scope: Lifetime | undefined, signal: AbortSignal | undefined): Promise<T> {
    const slot = this.#slot;
    const current = slot.usable();
    current?.touch();
    if (current) return current.ready ?? Promise.resolve(current.value);
    const aborted = scope?.cancellation ?? (signal?.aborted ? signal : undefined);
    if (aborted && canOpenValue(this.#lender.lifetime)) return Promise.reject(reasonOf(aborted));
    return this.#refuseToOpen('get') ?? slot.wait(scope ?? signal);
  }

  #refuseToOpen(verb: string): Promise<never> | undefined {
    if (!canOpenValue(this.#lender.lifetime))
      return Promise.reject(this.#lender.disposedError(verb));
    const { failure } = this.#slot;
    return failure && this.#lender.options.cacheFailure ? Promise.reject(failure.error) : undefined;
  }

  /**
   * The value, kept open until `scope` closes, whatever resets it meanwhile. It is bound, so it is
   * a resource too: `scope.acquire(lazy.lease)`.
   */
  get lease(): (scope: Scope) => Promise<T> {
    const lease = (scope: Scope): Promise<T> => {
      const holder = holderFor(scope);
      const current = this.#slot.usable();
      const refusal = this.#lender.refuse(holder);
      if (current) return refusal ?? Promise.resolve(current.lend(holder));
      return (
        refusal ??
        this.#refuseToOpen('lease') ??
        traceWait(this.#lender.lifetime, holder, this.#slot.wait(holder, true))
      );
    };
    return (this.#lease ??= lease);
  }

  /**
   * Takes `value` out of use, if it is still the current one, and releases it when its last lease
   * ends. So any number of callers who find it bad cause one refresh.
   */
  invalidate(value: T): void {
    const { current } = this.#slot;
    if (current && Object.is(current.value, value)) current.retire();
  }

  /**
   * Begins to open the value, without waiting. If nobody waits for it, a failure goes to `onError`.
   */
  start(): void {
    if (this.#slot.usable()) return;
    const { state } = this;
    if (state === 'disposed') throw this.#lender.disposedError('get');
    const isCached = state === 'failed' && this.#lender.options.cacheFailure;
    if (!this.#slot.isOpening && !isCached) this.#slot.prepare().begin();
  }

  /**
   * Takes the value out of use, and cancels any attempt, so that the next `get()` opens anew.
   * Resolves when the value has been released, which waits for its leases. It does not wait for one
   * that a transaction in `scope.lazy` keeps.
   */
  reset(): Promise<void> {
    if (this.state === 'disposed') return Promise.reject(this.#lender.disposedError('get'));
    const slot = this.#slot;
    const { lifetime } = this.#lender;
    const { current, attempt } = slot;
    const released = whenReleased(this.#lender, slot.values, current ?? attempt?.value);
    slot.attempt = slot.failure = undefined;
    current?.retire();
    if (attempt)
      cancel(attempt.value.lifetime, new CancelledError(`"${plain(lifetime.name)}" was reset.`));
    return released;
  }

  /**
   * Releases the value for good, once its leases have ended. An attempt in flight is cancelled and
   * waited for.
   */
  disposeAsync(): Promise<void> {
    return this.#lender.dispose();
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#lender.lifetime;
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
    printAsTree(this.prototype);
  }
}
