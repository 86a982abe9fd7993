import type { Ending, Lifetime } from '../kernel/index.js';
import { Queue, type Linked } from '../list.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import type { Awaitable } from '../types.js';
import type { Attempt } from './attempt.js';
import { Lender } from './lender.js';
import { Prospects } from './prospects.js';
import type { Shared } from './shared.js';
import { Slot } from './slot.js';
import type { LazyMapOptions } from './types.js';
import { Waitlist, type Ticket } from './waitlist.js';

type Factory<K, T> = (scope: Scope, key: K) => Awaitable<T>;

/** The slot of one key. It is in the queue of idle slots, that of waiting ones, or neither. */
class KeySlot<K, T> extends Slot<T> implements Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
  queue: Queue<KeySlot<K, T>> | undefined;
  readonly key: K;
  /** The borrowers who wait for room to open its value. */
  tickets: Set<Ticket<T>> | undefined;
  readonly #shelves: Shelves<K, T>;

  constructor(shelves: Shelves<K, T>, factory: Factory<K, T>, key: K) {
    const isPrintable = ['string', 'number', 'bigint'].includes(typeof key);
    super(shelves.lender, (scope) => factory(scope, key), (isPrintable && String(key)) || 'value');
    this.key = key;
    this.#shelves = shelves;
  }

  override begin(): void {
    this.#shelves.opening.add(this);
    super.begin();
  }

  protected override answered(attempt: Attempt<T>, shared: Shared<T>, ending: Ending<T>): void {
    this.#shelves.opening.delete(this);
    super.answered(attempt, shared, ending);
    this.#shelves.review(this);
  }

  lent(holder: Lifetime): void {
    this.#shelves.file(this);
    this.#shelves.waitlist.refuseDeadlockedBy(holder);
  }

  freed(): void {
    this.#shelves.review(this);
  }

  override retired(shared: Shared<T>): void {
    super.retired(shared);
    this.#shelves.file(this);
  }

  releasing(shared: Shared<T>): void {
    this.#shelves.prospects.add(shared);
  }

  override gone(shared: Shared<T>): void {
    super.gone(shared);
    this.#shelves.prospects.delete(shared);
    this.#shelves.review(this);
  }
}

/** The slots of a map, and the room that they share. */
export class Shelves<K, T> {
  readonly lender: Lender<T>;
  readonly waitlist: Waitlist<T>;
  readonly prospects: Prospects;
  readonly slots = new Map<K, KeySlot<K, T>>();
  /** The slots that have an attempt. */
  readonly opening = new Set<KeySlot<K, T>>();
  readonly #factory: Factory<K, T>;
  /** Least recently used first. */
  readonly #idle = new Queue<KeySlot<K, T>>();
  readonly #waiting = new Queue<KeySlot<K, T>>();
  #isServing = false;

  constructor(factory: Factory<K, T>, options: LazyMapOptions<T> | undefined) {
    const willClose = (): void => this.waitlist.refuseAll();
    this.lender = new Lender({ kind: 'lazy', label: factory, scopeOf, willClose }, options);
    this.waitlist = new Waitlist(this.lender, options?.max ?? Infinity, options?.waitTimeout);
    this.prospects = new Prospects(this.waitlist.waitTimeout);
    this.#factory = factory;
  }

  lease(holder: Lifetime, key: K): Promise<T> {
    // First, since a value whose time is up runs its cleanups, and may take its slot with it.
    const shared = this.slots.get(key)?.usable();
    const refusal = this.lender.refuse(holder);
    if (refusal) return refusal;
    if (shared) return Promise.resolve(shared.lend(holder));

    const slot = this.slots.get(key) ?? new KeySlot(this, this.#factory, key);
    this.slots.set(key, slot);
    if (slot.attempt ?? (this.#waiting.size === 0 && this.waitlist.hasRoom)) {
      return slot.wait(holder, holder);
    }
    this.prospects.writeOff(this.#waiting.size);
    const ticket = this.waitlist.join(holder);
    (slot.tickets ??= new Set()).add(ticket);
    ticket.onLeave = () => slot.tickets?.delete(ticket) && this.file(slot);
    this.review(slot);
    this.waitlist.refuseIfDeadlocked(ticket);
    return ticket.promise;
  }

  /** Puts a slot in the queue where it belongs, or drops it if nothing is left of it. */
  file(slot: KeySlot<K, T>): void {
    const isIdle = slot.current?.isLeased === false;
    const queue = slot.tickets?.size ? this.#waiting : isIdle ? this.#idle : undefined;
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
      else if (evictable && this.prospects.size < this.#waiting.size) evictable.retire();
      else break;
    }
    this.#isServing = false;
  }

  #admit(slot: KeySlot<K, T>): void {
    const tickets = [...(slot.tickets ?? [])];
    slot.tickets = undefined;
    // All leave before the factory runs, and the first of them starts it.
    for (const { holder, resolve } of tickets.filter((ticket) => ticket.leave())) {
      resolve((this.lender.refuse(holder) ?? slot.wait(holder, holder)) as T);
    }
    this.file(slot);
  }
}
