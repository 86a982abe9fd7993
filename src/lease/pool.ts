import {
  badArgument,
  checkCount,
  checkDuration,
  checkFunction,
  checkNumber,
  checkOptions,
  isThenable,
} from '../errors/checks.js';
import {
  addTask,
  drawTree,
  lifetimeKey,
  report,
  snapshot,
  type Client,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { aliasAsyncDispose, inspect } from '../symbols.js';
import { holderFor, LEASE_CHECKS, Lender } from './lender.js';
import { Shared, type Steward } from './shared.js';
import type { LeaseOptions, LeaseStats } from './types.js';
import { Ticket, Waitlist } from './waitlist.js';

/** Options of a {@link Pool}. */
export interface PoolOptions<T = unknown> extends LeaseOptions<T> {
  /** The most values there may be, counting those that are opening or closing. Default: 10. */
  readonly max?: number | undefined;
  /** How many values to open ahead of need, and to keep however idle. Default: 0. */
  readonly min?: number | undefined;
  /** Asked before an idle value is lent. One that it refuses, or throws for, is released. */
  readonly validate?: ((value: T) => boolean | PromiseLike<boolean>) | undefined;
  /** Milliseconds that a borrower waits before a `TimeoutError` names the holders. Default: 30,000. */
  readonly waitTimeout?: number | undefined;
}

/** Matches borrowers with values, and opens more while there is room. */
class Stock<T> implements Steward<T> {
  readonly lender: Lender<T>;
  readonly waitlist: Waitlist<T>;
  readonly #resource: Resource<T>;
  readonly #min: number;
  readonly #validate: PoolOptions<T>['validate'];
  /** The last is lent first, so that those which are not needed stay idle, and time out. */
  readonly #idle: Shared<T>[] = [];
  /** Every value that can be lent, now or when it is returned. */
  readonly usable = new Set<Shared<T>>();
  readonly #validating = new Set<Shared<T>>();
  #opening = 0;
  /** After a failure, nothing is opened for `min` alone until a borrower comes. */
  #isFailing = false;
  #isServing = false;

  constructor(resource: Resource<T>, options: PoolOptions<T> | undefined) {
    const { max = 10, min = 0, validate, waitTimeout } = options ?? {};
    if (min > max) throw badArgument(`min must be at most max, ${max}, got ${min}.`, RangeError);
    const willClose = (): void => this.waitlist.refuseAll();
    this.lender = new Lender({ kind: 'pool', label: resource, face: scopeOf, willClose }, options);
    this.waitlist = new Waitlist(this.lender, max, waitTimeout);
    this.#resource = resource;
    this.#min = min;
    this.#validate = validate;
    // Not at once, so that the pool has been passed to `use`, and has somewhere to report to.
    if (min > 0) void Promise.resolve().then(() => this.#serve());
  }

  lease(holder: Lifetime): Promise<T> {
    this.#isFailing = false;
    const isDirect = this.waitlist.size === 0 && !this.#validate;
    if (isDirect && this.#idle.at(-1)?.isFresh) {
      return Promise.resolve((this.#idle.pop() as Shared<T>).lend(holder));
    }
    const ticket = new Ticket(this.waitlist, holder);
    this.#serve();
    this.waitlist.breakDeadlocks(ticket);
    return ticket.promise;
  }

  #serve(): void {
    // A step can run a factory or a cleanup, which can call the pool. The loop sees to that too.
    if (this.#isServing) return;
    this.#isServing = true;
    while (!this.lender.lifetime.disposed) {
      const unserved = this.waitlist.size - this.#validating.size;
      const shared = unserved > 0 ? this.#idle.pop() : undefined;
      const lacking = this.#isFailing ? 0 : this.#min - this.usable.size;
      if (shared) this.#offer(shared);
      else if (Math.max(unserved, lacking) > this.#opening && this.waitlist.hasRoom) this.#open();
      else break;
    }
    this.#isServing = false;
  }

  #open(): void {
    this.#opening++;
    new Shared(this.lender, this).open('value', this.#resource);
  }

  #offer(shared: Shared<T>): void {
    if (!shared.isUsable()) return;
    try {
      const verdict = this.#validate ? this.#validate(shared.value) : true;
      if (isThenable(verdict)) this.#awaitVerdict(shared, verdict);
      else if (verdict && shared.state === 'open') this.#hand(shared);
      else shared.retire();
    } catch (error) {
      shared.retire();
      report(this.lender.lifetime, error);
    }
  }

  /** The check holds a lease, so that the value is not released under it. */
  #awaitVerdict(shared: Shared<T>, verdict: PromiseLike<boolean>): void {
    const { lifetime, options } = this.lender;
    const client: Client<boolean> = {
      answer: (ending, task) => {
        if (ending.status === 'returned' && ending.value && shared.isUsable()) this.#hand(shared);
        else shared.retire();
        this.#validating.delete(shared);
        if (ending.status === 'failed') report(task, ending.error);
        this.#serve();
      },
    };
    const job = addTask(lifetime, 'validate', client, 'needed');
    if (shared.state === 'open') shared.lend(job.lifetime);
    this.#validating.add(shared);
    job.start(() => verdict, undefined, options.timeout);
  }

  /** Gives a value that is fit for use to the borrower who has waited longest, if any waits. */
  #hand(shared: Shared<T>): void {
    const { waitlist } = this;
    for (let ticket = waitlist.oldest; ticket; ticket = waitlist.oldest) {
      if (!ticket.leave()) continue;
      ticket.resolve(shared.lend(ticket.holder));
      return waitlist.breakDeadlocks();
    }
    this.#idle.push(shared);
  }

  answered(shared: Shared<T>, ending: Ending<T>): void {
    this.#opening--;
    if (ending.status === 'returned') {
      this.usable.add(shared);
      this.#hand(shared);
      if (shared.isStale) shared.retire();
    } else {
      this.#isFailing = true;
      const ticket = this.waitlist.oldest;
      if (ticket) ticket.fail(ending.status === 'failed' ? ending.toThrow() : ending.error);
      else if (ending.status === 'failed') report(this.lender.lifetime, ending.error);
    }
    this.#serve();
  }

  freed(shared: Shared<T>): void {
    if (this.#validating.has(shared)) return;
    this.#idle.push(shared);
    this.#serve();
  }

  retired(shared: Shared<T>): void {
    const index = this.#idle.lastIndexOf(shared);
    if (index !== -1) this.#idle.splice(index, 1);
    this.usable.delete(shared);
    this.#isFailing ||= shared.hasFailed;
  }

  gone(): void {
    this.#serve();
  }

  keepsIdle(): boolean {
    return this.usable.size <= this.#min;
  }
}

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
      waitTimeout: checkDuration,
    });
    this.#stock = new Stock(resource, options);
  }

  /**
   * A value that `scope` has to itself until it closes. It is bound, so it is a resource too:
   * `scope.acquire(pool.lease)`.
   */
  readonly lease = (scope: Scope): Promise<T> => {
    const holder = holderFor(scope);
    return this.#stock.lender.refuse(holder) ?? this.#stock.lease(holder);
  };

  /** Has `value` released, when its holder is done with it, rather than lent again. */
  invalidate(value: T): void {
    for (const shared of this.#stock.usable) if (Object.is(shared.value, value)) shared.retire();
  }

  /** How the pool stands right now. */
  get stats(): LeaseStats {
    const { lender, waitlist } = this.#stock;
    return { open: lender.open, leased: lender.leased, waiting: waitlist.size };
  }

  /** Refuses new leases, waits for those that are held, and releases every value. */
  disposeAsync(): Promise<void> {
    return this.#stock.lender.dispose();
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#stock.lender.lifetime;
  }

  /** @internal */
  [inspect](): string {
    return drawTree(snapshot(this[lifetimeKey]));
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}
