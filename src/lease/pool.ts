import { checkCount, checkFunction, checkNumber, checkOptions } from '../errors/checks.js';
import { lifetimeKey, printAsTree, type Lifetime } from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { aliasAsyncDispose } from '../symbols.js';
import { holderFor } from './holder.js';
import { LEASE_CHECKS } from './lender.js';
import { Stock } from './stock.js';
import type { LeaseStats, PoolOptions } from './types.js';
import { WAIT_CHECKS } from './waitlist.js';

/**
 * Up to `max` values of a resource, each lent to one scope at a time. Borrowers are served in order,
 * and a wait that lasts too long names the holders.
 *
 * @example
 * ```typescript
 * import { Pool, Scope } from 'tenure';
 *
 * await using workers = new Pool(() => ({ jobs: 0 }), { max: 4, idleTimeout: 60_000 });
 * await Scope.run(async (scope) => {
 *   const worker = await workers.lease(scope);
 *   worker.jobs++;
 * }); // the worker goes back to the pool
 * ```
 */
export class Pool<T> implements AsyncDisposable {
  readonly #stock: Stock<T>;

  /** Makes a pool that belongs to the caller. Pass it to `scope.use`, or declare it `await using`. */
  constructor(resource: Resource<T>, options?: PoolOptions<NoInfer<T>>) {
    checkFunction('resource', resource);
    checkOptions(options, {
      ...LEASE_CHECKS,
      max: checkCount,
      min: checkNumber('a whole number from 0', (min) => Number.isInteger(min) && min >= 0),
      validate: checkFunction,
      ...WAIT_CHECKS,
    });
    this.#stock = new Stock(resource, options);
  }

  /**
   * A value that `scope` has to itself until it closes. It is bound, so it is a resource too:
   * `scope.acquire(pool.lease)`.
   */
  readonly lease = (scope: Scope): Promise<T> => {
    const holder = holderFor(scope);
    return this.#stock.refuse(holder) ?? this.#stock.lease(holder);
  };

  /** Has `value` released, when its holder is done with it, rather than lent again. */
  invalidate(value: T): void {
    this.#stock.invalidate(value);
  }

  /** How the pool stands right now. */
  get stats(): LeaseStats {
    return this.#stock.waitlist.stats;
  }

  /** Refuses new leases, waits for those that are held, and releases every value. */
  disposeAsync(): Promise<void> {
    return this.#stock.dispose();
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#stock.lifetime;
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
    printAsTree(this.prototype);
  }
}
