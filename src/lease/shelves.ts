import { traceWait, type Ending, type Lifetime } from '../kernel/index.js';
import { Queue, type Linked } from '../list.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import type { Awaitable } from '../types.js';
import type { Attempt } from './attempt.js';
import { Lender } from './lender.js';
import { Slot } from './slot.js';
import type { LazyMapOptions } from './types.js';
import { WorkUnderWay } from './under-way.js';
import type { Value } from './value.js';
import { Waitlist, type Borrower } from './waitlist.js';

type Factory<K, T> = (scope: Scope, key: K) => Awaitable<T>;

/** The slot of one key. It is in the queue of idle slots, that of waiting ones, or neither. */
class KeySlot<K, T> extends Slot<T> implements Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
  queue: Queue<KeySlot<K, T>> | undefined;
  readonly key: K;
  /** The borrowers who wait for room to open its value. */
  borrowers: Set<Borrower<T>> | undefined;
  readonly #shelves: Shelves<K, T>;

  constructor(shelves: Shelves<K, T>, factory: Factory<K, T>, key: K) {
    const isPrintable = ['string', 'number', 'bigint'].includes(typeof key);
    super(shelves, (scope) => factory(scope, key), (isPrintable && String(key)) || 'value');
    this.key = key;
    this.#shelves = shelves;
  }

  override opened(attempt: Attempt<T>, ending: Ending<T>): void {
    super.opened(attempt, ending);
    this.#shelves.review(this);
  }

  lent(): void {
    this.#shelves.file(this);
  }

  freed(): void {
    this.#shelves.review(this);
  }

  override retired(value: Value<T>): void {
    super.retired(value);
    this.#shelves.file(this);
  }

  releasing(value: Value<T>): void {
    this.#shelves.releases.add(value);
  }

  override released(value: Value<T>): void {
    super.released(value);
    this.#shelves.releases.delete(value);
    this.#shelves.review(this);
  }
}

/** The slots of a map, and the room that they share. */
export class Shelves<K, T> extends Lender<T> {
  override readonly waitlist: Waitlist<T>;
  readonly releases = new WorkUnderWay();
  readonly slots = new Map<K, KeySlot<K, T>>();
  readonly #factory: Factory<K, T>;
  /** Least recently used first. */
  readonly #idle = new Queue<KeySlot<K, T>>();
  readonly #waiting = new Queue<KeySlot<K, T>>();
  #isServing = false;

  constructor(factory: Factory<K, T>, options: LazyMapOptions<T> | undefined) {
    super('lazy', factory, options, scopeOf);
    this.waitlist = new Waitlist(this, options?.max ?? Infinity, options);
    this.#factory = factory;
  }

  lease(holder: Lifetime, key: K): Promise<T> {
    // First, since a value whose time is up runs its cleanups, and may take its slot with it.
    const value = this.slots.get(key)?.usable();
    const refusal = this.refuse(holder);
    if (refusal) return refusal;
    if (value) return Promise.resolve(value.lend(holder));

    const slot = this.slots.get(key) ?? new KeySlot(this, this.#factory, key);
    this.slots.set(key, slot);
    if (slot.attempt ?? (this.#waiting.size === 0 && this.waitlist.hasRoom)) {
      return traceWait(this.lifetime, holder, slot.wait(holder, true));
    }
    this.releases.writeOff(this.#waiting.size, this.waitlist.waitTimeout);
    const borrower = this.waitlist.join(holder);
    (slot.borrowers ??= new Set()).add(borrower);
    borrower.onLeave = () => slot.borrowers?.delete(borrower) && this.file(slot);
    this.review(slot);
    // If room was made at once, it still waits for the opening.
    if (!borrower.isWaiting) return traceWait(this.lifetime, holder, borrower.promise);
    return this.waitlist.admit(borrower, this.#inLineWith(slot));
  }

  /** How many borrowers wait for room that is not being made, if those of `slot` are among them. */
  #inLineWith(slot: KeySlot<K, T>): number {
    let inLine = this.waitlist.size;
    let served = this.#waiting.oldest;
    for (let rooms = this.releases.size; served && rooms > 0; rooms--) {
      if (served === slot) return 0;
      inLine -= served.borrowers?.size ?? 0;
      served = served.newer as typeof served | undefined;
    }
    return inLine;
  }

  /** A refresh takes only spare room. To evict for one that then fails would lose a good value. */
  override get canRefresh(): boolean {
    return super.canRefresh && this.#waiting.size === 0 && this.waitlist.hasRoom;
  }

  /** Puts a slot in the queue where it belongs, or drops it if nothing is left of it. */
  file(slot: KeySlot<K, T>): void {
    const isIdle = slot.current?.isLeased === false;
    const queue = slot.borrowers?.size ? this.#waiting : isIdle ? this.#idle : undefined;
    if (queue !== slot.queue) {
      slot.queue?.delete(slot);
      (slot.queue = queue)?.add(slot);
    }
    if (!queue && slot.values.length === 0 && this.slots.get(slot.key) === slot) {
      this.slots.delete(slot.key);
    }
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
      else if (evictable && this.releases.size < this.#waiting.size) evictable.retire();
      else break;
    }
    this.#isServing = false;
  }

  #admit(slot: KeySlot<K, T>): void {
    const borrowers = [...(slot.borrowers ?? [])];
    slot.borrowers = undefined;
    // All leave before the factory runs, and the first of them starts it.
    for (const { holder, resolve } of borrowers.filter((borrower) => borrower.leave())) {
      resolve((this.refuse(holder) ?? slot.wait(holder, true)) as T);
    }
    this.file(slot);
  }
}
