import { checkCount, checkFunction, checkOptions } from '../errors/checks.js';
import { lifetimeKey, printAsTree, type Lifetime } from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import { aliasAsyncDispose } from '../symbols.js';
import type { Awaitable } from '../types.js';
import { holderFor } from './holder.js';
import { checkTime, LEASE_CHECKS } from './lender.js';
import { Shelves } from './shelves.js';
import type { LazyMapOptions, LeaseStats } from './types.js';
import { WAIT_CHECKS } from './waitlist.js';

/**
 * One value for each key, opened on first use and shared by all who lease that key. When it is full,
 * it evicts the least recently used value that nobody holds.
 *
 * @example
 * ```typescript
 * import { LazyMap, Scope } from 'tenure';
 *
 * await using tenants = new LazyMap((_, name: string) => ({ name }), { max: 100 });
 * await Scope.run(async (scope) => {
 *   const tenant = await tenants.lease(scope, 'acme');
 *   console.log(tenant.name);
 * });
 * ```
 */
export class LazyMap<K, T> implements AsyncDisposable {
  readonly #shelves: Shelves<K, T>;

  /** Makes a map that belongs to the caller. Keys are compared as a `Map` compares them. */
  constructor(
    resource: (scope: Scope, key: K) => Awaitable<T>,
    options?: LazyMapOptions<NoInfer<T>>,
  ) {
    checkFunction('resource', resource);
    checkOptions(options, {
      ...LEASE_CHECKS,
      max: checkCount,
      ...WAIT_CHECKS,
      refreshAfter: checkTime,
    });
    this.#shelves = new Shelves(resource, options);
  }

  /** The value of `key`, kept open until `scope` closes. It is bound. */
  readonly lease = (scope: Scope, key: K): Promise<T> => this.#shelves.lease(holderFor(scope), key);

  /**
   * Takes the value of `key` out of use, and releases it when its last lease ends. Given a `value`,
   * it acts only if that is still the current one.
   */
  invalidate(key: K, value?: T): void {
    const { current, attempt } = this.#shelves.slots.get(key) ?? {};
    // A successor that is under way may be made from the same old credentials.
    if (value === undefined && attempt?.isSuccessor) attempt.value.invalidate();
    if (value === undefined || Object.is(current?.value, value)) current?.retire();
  }

  /** How the map stands right now. */
  get stats(): LeaseStats {
    return this.#shelves.waitlist.stats;
  }

  /** Refuses new leases, waits for those that are held, and releases every value. */
  disposeAsync(): Promise<void> {
    return this.#shelves.dispose();
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#shelves.lifetime;
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
    printAsTree(this.prototype);
  }
}
