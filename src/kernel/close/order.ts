// A lazy takes its place when it opens, which can be after its users have. This puts it behind them.

import { toArray } from '../../list.js';
import { holdersBehind } from '../tree/holders.js';
import { Lifetime, lifetimeIn, type Entry, type Order, type Writing } from '../tree/lifetime.js';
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
  /** What each entry uses. A cleanup that holds a lifetime is known by that lifetime. */
  readonly #uses = new Map<Entry, Set<Lifetime>>();
  readonly #lenders = new Set<Lifetime>();
  /** The lifetime whose stack is in order. */
  #arranged: Lifetime | undefined;
  #untilSweep = 0;

  add(shared: Lifetime, user: Entry, lender: Lifetime | undefined): void {
    const used = this.#uses.get(user) ?? new Set();
    if (used.has(shared) && (!lender || this.#lenders.has(lender))) return;
    if (this.#untilSweep-- === 0) this.#sweep();
    if (lender) this.#lenders.add(lender);
    this.#uses.set(user, used.add(shared));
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
      for (const shared of used) if (shared.phase === 'closed') used.delete(shared);
      if (user instanceof Lifetime && user.phase === 'closed') this.#uses.delete(user);
      else this.#untilSweep += used.size;
    }
  }

  /** Stacks the entries anew, oldest first, but each only after all that it uses. */
  arrange(owner: Lifetime): void {
    if (this.#arranged === owner) return;
    this.#arranged = owner;
    const items = toArray(owner.stack)
      .reverse()
      .map((entry, index): Item => ({ entry, key: lifetimeIn(entry) ?? entry, index }));
    // Of a lifetime that is there twice, the newer entry is the one that closes it.
    const byKey = new Map(items.map((item) => [item.key, item]));
    this.#findSources(owner, byKey);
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

  /**
   * Any other value is retired when its source closes, but a transaction keeps its leases. So if there
   * is one, the leases that are out now come before mere uses.
   */
  #findSources(owner: Lifetime, byKey: Map<Entry, Item>): void {
    if (holdersBehind([...this.#lenders]).keepers.length === 0) return;
    const itemAround = (inner: Lifetime | undefined): Item | undefined => {
      while (inner && inner.owner !== owner) inner = inner.owner;
      return inner && byKey.get(inner);
    };
    for (const lender of this.#lenders) {
      const source = itemAround(lender);
      for (const item of lender.supervisor?.holders?.().map(itemAround) ?? []) {
        if (item && source && item !== source) (item.sources ??= new Set()).add(source);
      }
    }
  }

  /** The items that must lie beneath one, newest first. */
  #beneath(user: Item, byKey: Map<Entry, Item>, unseenLazies: Set<Item>): Item[] {
    const { key, index, sources } = user;
    const needed: Item[] = [];
    for (const shared of this.#uses.get(key) ?? []) {
      const item = byKey.get(shared);
      if (!item) continue;
      // Two that use each other stay as they are, unless only one of them does so by a lease.
      const isMutual = sources?.has(item)
        ? item.sources?.has(user)
        : this.#uses.get(shared)?.has(key as Lifetime);
      if (!isMutual || item.index < index) needed.push(item);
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
      .filter((item) => sources?.has(item) || fitsBeneath(item, cleared))
      .sort((a, b) => b.index - a.index);
  }
}

/**
 * Whether it has leased, however indirectly, from no item that would be stacked above it.
 *
 * @param cleared - Those of which that is known.
 */
function fitsBeneath(item: Item, cleared: Set<Item>): boolean {
  const reached = new Set([item]);
  for (const each of reached) {
    if (each.state === 'visited') return false;
    if (!each.state && !cleared.has(each)) each.sources?.forEach((source) => reached.add(source));
  }
  for (const each of reached) cleared.add(each);
  return true;
}

/** An entry of a stack, what it is known by, and how many lay beneath it. */
interface Item {
  readonly entry: Entry;
  readonly key: Entry;
  readonly index: number;
  /** Those from which it has a lease that decides the order. */
  sources?: Set<Item>;
  state?: 'visited' | 'stacked';
}

function isLazy(key: Entry): boolean {
  return key instanceof Lifetime && key.kind === 'lazy';
}

export function moveOrder(from: Lifetime, heir: Writing<'order'>): void {
  heir.order = from.order;
}
