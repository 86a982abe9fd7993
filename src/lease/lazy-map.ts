import { checkCount, checkDuration, checkFunction, checkOptions } from '../errors/checks.js';
import {
  drawTree,
  lifetimeKey,
  snapshot,
  type Awaitable,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
import { Queue, type Linked } from '../list.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import { aliasAsyncDispose, inspect } from '../symbols.js';
import { holderFor, LEASE_CHECKS, Lender } from './lender.js';
import type { Shared } from './shared.js';
import { Slot } from './slot.js';
import type { LeaseOptions, LeaseStats } from './types.js';
import { Ticket, Waitlist } from './waitlist.js';

/** Options of a {@link LazyMap}. */
export interface LazyMapOptions<T = unknown> extends LeaseOptions<T> {
  /** The most values there may be, counting those that are opening or closing. Default: no limit. */
  readonly max?: number | undefined;
  /** Milliseconds that a borrower waits for room before a `TimeoutError`. Default: 30,000. */
  readonly waitTimeout?: number | undefined;
}

type Factory<K, T> = (scope: Scope, key: K) => Awaitable<T>;

/** The slot of one key. It is in the queue of idle slots, that of waiting ones, or neither. */
class KeySlot<K, T> extends Slot<T> implements Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
  queue: Queue<KeySlot<K, T>> | undefined;
  readonly key: K;
  /** The borrowers who wait for room to open its value. */
  readonly tickets = new Set<Ticket<T>>();
  readonly #shelves: Shelves<K, T>;

  constructor(shelves: Shelves<K, T>, factory: Factory<K, T>, key: K) {
    const isPrintable = typeof key === 'string' || typeof key === 'number';
    super(shelves.lender, (scope) => factory(scope, key), (isPrintable && String(key)) || 'value');
    this.key = key;
    this.#shelves = shelves;
  }

  override answered(shared: Shared<T>, ending: Ending<T>): void {
    super.answered(shared, ending);
    this.#shelves.review(this);
    this.#shelves.waitlist.breakDeadlocks();
  }

  freed(): void {
    this.#shelves.review(this);
  }

  override retired(shared: Shared<T>): void {
    super.retired(shared);
    this.#shelves.file(this);
  }

  override gone(shared: Shared<T>): void {
    super.gone(shared);
    this.#shelves.review(this);
  }
}

/** The slots of a map, and the room that they share. */
class Shelves<K, T> {
  readonly lender: Lender<T>;
  readonly waitlist: Waitlist<T>;
  readonly slots = new Map<K, KeySlot<K, T>>();
  readonly #factory: Factory<K, T>;
  /** Least recently used first. */
  readonly #idle = new Queue<KeySlot<K, T>>();
  readonly #waiting = new Queue<KeySlot<K, T>>();
  #isServing = false;

  constructor(factory: Factory<K, T>, options: LazyMapOptions<T> | undefined) {
    const willClose = (): void => this.waitlist.refuseAll();
    this.lender = new Lender({ kind: 'lazy', label: factory, face: scopeOf, willClose }, options);
    this.waitlist = new Waitlist(this.lender, options?.max ?? Infinity, options?.waitTimeout);
    this.#factory = factory;
  }

  lease(holder: Lifetime, key: K): Promise<T> {
    // First, since a value whose time is up may take its slot with it.
    const shared = this.slots.get(key)?.usable();
    const slot = this.slots.get(key) ?? new KeySlot(this, this.#factory, key);
    this.slots.set(key, slot);
    if (shared ?? slot.attempt ?? (this.#waiting.size === 0 && this.waitlist.hasRoom)) {
      const leasing = slot.lease(holder);
      this.file(slot);
      this.waitlist.breakDeadlocks();
      return leasing;
    }
    const ticket = new Ticket(this.waitlist, holder);
    slot.tickets.add(ticket);
    ticket.onLeave = () => slot.tickets.delete(ticket) && this.file(slot);
    this.review(slot);
    this.waitlist.breakDeadlocks(ticket);
    return ticket.promise;
  }

  /** Puts a slot in the queue where it belongs, or drops it if nothing is left of it. */
  file(slot: KeySlot<K, T>): void {
    const isIdle = slot.current?.isLeased === false;
    const queue = slot.tickets.size > 0 ? this.#waiting : isIdle ? this.#idle : undefined;
    if (queue !== slot.queue) {
      slot.queue?.delete(slot);
      (slot.queue = queue)?.add(slot);
    }
    if (!queue && slot.values.size === 0 && this.slots.get(slot.key) === slot)
      this.slots.delete(slot.key);
  }

  /** Files a slot that has changed, and makes room for those that wait. */
  review(changed: KeySlot<K, T>): void {
    this.file(changed);
    // A step can run a factory or a cleanup, which can call the map. The loop sees to that too.
    if (this.#isServing) return;
    this.#isServing = true;
    for (let slot = this.#waiting.oldest; slot; slot = this.#waiting.oldest) {
      const evictable = this.#idle.oldest?.current;
      if (this.waitlist.hasRoom) this.#admit(slot);
      else if (evictable && this.lender.releasing < this.#waiting.size) evictable.retire();
      else break;
    }
    this.#isServing = false;
  }

  #admit(slot: KeySlot<K, T>): void {
    const tickets = [...slot.tickets];
    slot.tickets.clear();
    // All leave before the factory runs, and the first of them starts it.
    const admitted = tickets.filter((ticket) => ticket.leave());
    for (const ticket of admitted) {
      ticket.resolve((this.lender.refuse(ticket.holder) ?? slot.lease(ticket.holder)) as T);
    }
    this.file(slot);
  }
}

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
    checkOptions(options, { ...LEASE_CHECKS, max: checkCount, waitTimeout: checkDuration });
    this.#shelves = new Shelves(resource, options);
  }

  /** The value of `key`, kept open until `scope` closes. It is bound. */
  readonly lease = (scope: Scope, key: K): Promise<T> => {
    const holder = holderFor(scope);
    return this.#shelves.lender.refuse(holder) ?? this.#shelves.lease(holder, key);
  };

  /**
   * Takes the value of `key` out of use, and releases it when its last lease ends. Given a `value`,
   * it acts only if that is still the current one.
   */
  invalidate(key: K, value?: T): void {
    const current = this.#shelves.slots.get(key)?.current;
    if (value === undefined || Object.is(current?.value, value)) current?.retire();
  }

  /** How the map stands right now. */
  get stats(): LeaseStats {
    const { lender, waitlist, slots } = this.#shelves;
    let waiting = waitlist.size;
    for (const { attempt } of slots.values()) waiting += attempt?.waiters.size ?? 0;
    return { open: lender.open, leased: lender.leased, waiting };
  }

  /** Refuses new leases, waits for those that are held, and releases every value. */
  disposeAsync(): Promise<void> {
    return this.#shelves.lender.dispose();
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#shelves.lender.lifetime;
  }

  /** @internal */
  [inspect](): string {
    return drawTree(snapshot(this[lifetimeKey]));
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}
