// A lazy takes its place when it opens, which can be after its users have. This puts it behind them.

import { toArray } from '../../list.js';
import {
  Lifetime,
  lifetimeIn,
  valueAround,
  type Entry,
  type Order,
  type Writing,
} from '../tree/lifetime.js';
import { raise } from '../tree/lists.js';

/**
 * Says that `user` needs `shared` until its own close, if one close is to release them both.
 *
 * @param lease - Stands for the user, if that is the very lifetime whose close this is.
 */
export function declareUse(shared: Lifetime, user: Lifetime, lease?: Entry): void {
  const { owner } = shared;
  // The usual cases are kept apart, and small enough to be inlined in a ready `get(scope)`.
  if (owner && !(user.parent === owner && endsFirst(user))) declareAbove(shared, user, lease);
}

/** Only what is on an owner's stack can come too late: its tasks and children end first anyway. */
function endsFirst({ kind, place }: Lifetime): boolean {
  return kind === 'task' || (kind === 'scope' && place === 'member');
}

/** Finds the nearest owner of both, and in it the two entries that hold them. */
function declareAbove(shared: Lifetime, user: Lifetime, lease: Entry | undefined): void {
  const lender = lease && shared;
  for (let owner: Writing<'order'> | undefined; (owner = shared.owner); shared = owner) {
    let entry: Lifetime | undefined;
    let above: Lifetime | undefined = user;
    for (; above && above !== owner; above = above.owner) entry = above;
    if (!above) continue;
    if (entry && (endsFirst(entry) || entry === shared || entry.phase === 'closed')) return;
    const dependent = entry ?? lease;
    if (dependent) (owner.order ??= new ReleaseOrder()).add(shared, dependent, lender);
    return;
  }
}

class ReleaseOrder implements Order {
  /** What each entry uses, and whether by a lease. A cleanup that holds a lifetime is known by that. */
  readonly #uses = new Map<Entry, Map<Lifetime, boolean>>();
  readonly #lenders = new Set<Lifetime>();
  /** The lifetime whose stack is in order. */
  #arranged: Lifetime | undefined;
  #isMarkingLeases = false;
  #untilSweep = 0;

  add(shared: Lifetime, user: Entry, lender: Lifetime | undefined): void {
    const used = this.#uses.get(user) ?? new Map<Lifetime, boolean>();
    const isKnown = used.has(shared) && (!lender || this.#lenders.has(lender));
    if (isKnown && !this.#isMarkingLeases) return;
    if (this.#untilSweep-- === 0) this.#sweep();
    if (lender) this.#lenders.add(lender);
    this.#uses.set(user, used.set(shared, this.#isMarkingLeases));
    this.disturb();
  }

  disturb(): void {
    this.#arranged = undefined;
  }

  /** Forgets what has closed, so rarely that it costs each `add` a constant time. */
  #sweep(): void {
    for (const lender of this.#lenders) if (lender.phase === 'closed') this.#lenders.delete(lender);
    this.#untilSweep = 16 + this.#lenders.size;
    for (const [user, used] of this.#uses) {
      for (const shared of used.keys()) if (shared.phase === 'closed') used.delete(shared);
      if (user instanceof Lifetime && user.phase === 'closed') this.#uses.delete(user);
      else this.#untilSweep += used.size;
    }
  }

  /**
   * Any other value is retired when its source closes, but a transaction keeps its leases. So if there
   * is one, the leases that are out now come before mere uses.
   */
  #markLeases(): void {
    for (const used of this.#uses.values()) for (const key of used.keys()) used.set(key, false);
    const lenders = Array.from(this.#lenders, ({ supervisor }) => supervisor);
    const values = new Set(lenders.flatMap((lender) => lender?.holders?.() ?? []).map(valueAround));
    for (const value of values) {
      for (const holder of value?.supervisor?.holders?.() ?? []) values.add(valueAround(holder));
    }
    if (![...values].some((value) => value?.supervisor?.isTransaction)) return;
    this.#isMarkingLeases = true;
    for (const lender of lenders) lender?.declareLeases?.();
    this.#isMarkingLeases = false;
  }

  /** Stacks the entries anew, oldest first, but each only after all that it uses. */
  arrange(owner: Lifetime): void {
    if (this.#arranged === owner) return;
    this.#markLeases();
    this.#arranged = owner;
    const items = toArray(owner.stack)
      .reverse()
      .map((entry, index): Item => ({ entry, key: lifetimeIn(entry) ?? entry, index }));
    // Of a lifetime that is there twice, the newer entry is the one that closes it.
    const byKey = new Map(items.map((item) => [item.key, item]));
    const unseenLazies = new Set(items.filter(({ key }) => isLazy(key)));
    // Each item comes up twice: to be visited, and to be stacked when all beneath it has been.
    const pending = items.reverse().map((item) => ({ item, isDue: false }));
    for (let next = pending.pop(); next; next = pending.pop()) {
      const { item, isDue } = next;
      if (isDue) {
        item.state = 'stacked';
        raise(owner, item.entry);
      } else if (!item.state) {
        item.state = 'visited';
        unseenLazies.delete(item);
        pending.push({ item, isDue: true });
        for (const used of this.#beneath(item, byKey, unseenLazies)) {
          pending.push({ item: used, isDue: false });
        }
      }
    }
  }

  /** The items that must lie beneath one, newest first. */
  #beneath({ key, index }: Item, byKey: Map<Entry, Item>, unseenLazies: Set<Item>): Item[] {
    const uses = this.#uses.get(key);
    const needed: Item[] = [];
    for (const [shared, isLease] of uses ?? []) {
      const item = byKey.get(shared);
      // Two that use each other stay as they are, unless only one of them does so by a lease.
      const inReturn = this.#uses.get(shared)?.get(key as Lifetime);
      const isMutual = inReturn !== undefined && (inReturn || !isLease);
      if (item && (!isMutual || item.index < index)) needed.push(item);
    }
    // What they got with a plain `get()` is not known. It can be any lazy that was there before the user.
    if (key instanceof Lifetime && !isLazy(key)) {
      const newest = needed.reduce((most, item) => Math.max(most, item.index), -1);
      for (const lazy of unseenLazies) {
        if (lazy.index > newest) break;
        if (lazy.index > index && (lazy.key as Lifetime).serial < key.serial) needed.push(lazy);
      }
    }
    const cleared = new Set<Item>();
    return needed
      .filter((item) => uses?.get(item.key as Lifetime) || this.#fitsBeneath(item, byKey, cleared))
      .sort((a, b) => b.index - a.index);
  }

  /**
   * Whether it has leased, however indirectly, from no item that would be stacked above it.
   *
   * @param cleared - Those of which that is known.
   */
  #fitsBeneath(item: Item, byKey: Map<Entry, Item>, cleared: Set<Item>): boolean {
    const reached = new Set([item]);
    for (const each of reached) {
      if (each.state === 'visited') return false;
      if (each.state || cleared.has(each)) continue;
      for (const [shared, isLease] of this.#uses.get(each.key) ?? []) {
        const source = isLease && byKey.get(shared);
        if (source) reached.add(source);
      }
    }
    for (const each of reached) cleared.add(each);
    return true;
  }
}

/** An entry of a stack, what it is known by, and how many lay beneath it. */
interface Item {
  readonly entry: Entry;
  readonly key: Entry;
  readonly index: number;
  state?: 'visited' | 'stacked';
}

function isLazy(key: Entry): boolean {
  return key instanceof Lifetime && key.kind === 'lazy';
}

export function moveOrder(from: Lifetime, heir: Writing<'order'>): void {
  heir.order = from.order;
}
