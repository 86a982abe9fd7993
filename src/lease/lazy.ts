import { drawTree } from '../draw.js';
import { checkBoolean, checkFunction, checkOptions } from '../errors/checks.js';
import { CancelledError, withCode } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import type { Thrown } from '../errors/thrown.js';
import {
  declareUse,
  lifetimeKey,
  lifetimeOf,
  snapshot,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
// oxlint-disable-next-line import/no-cycle -- A lazy gives scopes, and scope.lazy gives a lazy.
import { scopeOf, type Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { aliasAsyncDispose, inspect } from '../symbols.js';
import { signalOf, type SignalOptions } from '../time/signal.js';
import { holderFor } from './holder.js';
import { LEASE_CHECKS, Lender } from './lender.js';
import { whenReleased } from './reset.js';
import type { Shared } from './shared.js';
import { Slot } from './slot.js';
import type { LeaseOptions } from './types.js';

/** Options of an {@link AsyncLazy}. */
export interface LazyOptions<T = unknown> extends LeaseOptions<T> {
  /** Keeps a failure until `reset()`. By default the next `get()` tries again. */
  readonly cacheFailure?: boolean | undefined;
}

const CHECKS = { ...LEASE_CHECKS, cacheFailure: checkBoolean };

/** A slot that remembers how its last attempt went. */
class LazySlot<T> extends Slot<T> {
  /** Present while a `get()` has nothing to do but return it. */
  ready: Promise<T> | undefined;
  failure: Thrown | undefined;

  override begin(): void {
    this.failure = undefined;
    super.begin();
  }

  protected override settled(shared: Shared<T>, ending: Ending<T>): void {
    super.settled(shared, ending);
    if (ending.status !== 'returned') this.failure = ending;
    else if (!shared.isTimed) this.ready = Promise.resolve(ending.value);
  }

  override retired(shared: Shared<T>): void {
    if (this.current === shared) this.ready = undefined;
    super.retired(shared);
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
  readonly #lender: Lender<T>;
  readonly #slot: LazySlot<T>;
  readonly #cachesFailure: boolean | undefined;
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
    const state = (): Exclude<AsyncLazy<T>['state'], 'disposed'> | 'closing' => {
      const { state: own } = this;
      return own === 'disposed' ? 'closing' : own;
    };
    const front = { kind: 'lazy', label: resource, scopeOf, state } as const;
    this.#lender = new Lender(front, options, key === lifetimeKey ? owner : undefined);
    this.#slot = new LazySlot(this.#lender, resource);
    this.#cachesFailure = options?.cacheFailure;
  }

  /** Where the lazy is in its life. After `failed`, `get()` tries again unless `cacheFailure`. */
  get state(): 'idle' | 'starting' | 'ready' | 'failed' | 'disposed' {
    const slot = this.#slot;
    if (slot.current) return 'ready';
    if (!this.#lender.canOpen) return 'disposed';
    if (slot.attempt) return 'starting';
    return slot.failure ? 'failed' : 'idle';
  }

  /** The value, for synchronous code. Throws `TENURE_NOT_READY` rather than start or block. */
  get value(): T {
    const shared = this.#slot.usable();
    shared?.touch();
    if (shared) return shared.value;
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
    const { ready } = this.#slot;
    if (ready && options === undefined) return ready;
    const scope = lifetimeOf(options);
    if (!scope) return this.#getSlowly(undefined, signalOf(options));
    declareUse(this.#lender.lifetime, scope);
    // Reading a scope's signal would make it a controller, of which there is no need.
    return ready ?? this.#getSlowly(scope, undefined);
  }

  #getSlowly(scope: Lifetime | undefined, signal: AbortSignal | undefined): Promise<T> {
    const slot = this.#slot;
    if (slot.ready) return slot.ready;
    const shared = slot.usable();
    shared?.touch();
    if (shared) return Promise.resolve(shared.value);
    const aborted = scope?.cancellation ?? (signal?.aborted ? signal : undefined);
    if (aborted && this.#lender.canOpen) return Promise.reject(aborted.reason);
    return this.#refuseToOpen('get') ?? slot.wait(scope ?? signal);
  }

  #refuseToOpen(verb: string): Promise<never> | undefined {
    if (!this.#lender.canOpen) return Promise.reject(this.#lender.disposedError(verb));
    const { failure } = this.#slot;
    return failure && this.#cachesFailure ? Promise.reject(failure.error) : undefined;
  }

  /**
   * The value, kept open until `scope` closes, whatever resets it meanwhile. It is bound, so it is
   * a resource too: `scope.acquire(lazy.lease)`.
   */
  get lease(): (scope: Scope) => Promise<T> {
    const lease = (scope: Scope): Promise<T> => {
      const holder = holderFor(scope);
      const shared = this.#slot.usable();
      const refusal = this.#lender.refuse(holder);
      if (shared) return refusal ?? Promise.resolve(shared.lend(holder));
      return refusal ?? this.#refuseToOpen('lease') ?? this.#slot.wait(holder, holder);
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
    if (state === 'idle' || (state === 'failed' && !this.#cachesFailure)) this.#slot.begin();
  }

  /**
   * Takes the value out of use, or cancels the attempt, so that the next `get()` opens anew.
   * Resolves when the value has been released, which waits for its leases.
   */
  reset(): Promise<void> {
    if (this.state === 'disposed') return Promise.reject(this.#lender.disposedError('get'));
    const slot = this.#slot;
    const { lifetime } = this.#lender;
    const own = slot.current ?? slot.attempt?.shared;
    const released = whenReleased(lifetime, new Set(slot.values), own);
    slot.attempt = slot.failure = undefined;
    own?.cancelOpening(new CancelledError(`"${plain(lifetime.name)}" was reset.`));
    own?.retire();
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

  /** @internal */
  [inspect](): string {
    return drawTree(snapshot(this.#lender.lifetime));
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}

/** Makes a lazy that `owner` releases. */
export function lazyIn<T>(
  owner: Lifetime,
  resource: Resource<T>,
  options: LazyOptions<T> | undefined,
): AsyncLazy<T> {
  return new AsyncLazy(resource, options, lifetimeKey, owner);
}
