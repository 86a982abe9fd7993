// A lazy takes its place when it opens, which can be after its users have. This puts it behind them.

import { toArray } from '../../list.js';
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
  for (let owner: Writing<'order'> | undefined; (owner = shared.owner); shared = owner) {
    let entry: Lifetime | undefined;
    let above: Lifetime | undefined = user;
    for (; above && above !== owner; above = above.owner) entry = above;
    if (!above) continue;
    if (entry && (endsFirst(entry) || entry === shared || !entry.isOpen)) return;
    const dependent = entry ?? lease;
    if (dependent) (owner.order ??= new ReleaseOrder()).add(shared, dependent);
    return;
  }
}

class ReleaseOrder implements Order {
  /** What each entry uses. A cleanup that holds a lifetime is known by that lifetime. */
  readonly #uses = new Map<Entry, Set<Lifetime>>();
  /** The lifetime whose stack is in order. */
  #arranged: Lifetime | undefined;
  #untilSweep = 0;

  add(shared: Lifetime, user: Entry): void {
    const used = this.#uses.get(user) ?? new Set();
    if (used.has(shared)) return;
    if (this.#untilSweep-- === 0) this.#sweep();
    this.#uses.set(user, used.add(shared));
    this.#arranged = undefined;
  }

  disturb(): void {
    this.#arranged = undefined;
  }

  /** Forgets what has closed, so rarely that it costs each `add` a constant time. */
  #sweep(): void {
    this.#untilSweep = 16;
    for (const [user, used] of this.#uses) {
      for (const shared of used) if (!shared.isOpen) used.delete(shared);
      if (user instanceof Lifetime && !user.isOpen) this.#uses.delete(user);
      else this.#untilSweep += used.size;
    }
  }

  /** Stacks the entries anew, oldest first, but each only after all that it uses. */
  arrange(owner: Lifetime): void {
    if (this.#arranged === owner) return;
    this.#arranged = owner;
    const entries = toArray(owner.stack).reverse();
    const keys = entries.map((entry) => lifetimeIn(entry) ?? entry);
    // Of a lifetime that is there twice, the newer entry is the one that closes it.
    const indices = new Map(keys.map((key, index) => [key, index]));
    const seen = new Set<number>();
    const lazies = new Set(
      keys.flatMap((key, at) => (key instanceof Lifetime && key.kind === 'lazy' ? at : [])),
    );
    // An index is to be visited, and its complement to be stacked.
    const pending = [...keys.keys()].reverse();
    for (let index; (index = pending.pop()) !== undefined;) {
      if (index < 0) raise(owner, entries[~index] as Entry);
      else if (!seen.has(index)) {
        seen.add(index);
        lazies.delete(index);
        pending.push(~index);
        for (const used of this.#neededBy(index, keys, indices, lazies)) pending.push(used);
      }
    }
  }

  /**
   * The indices of the entries that must lie beneath one, newest first.
   *
   * @param lazies - The indices of the lazies that have no place yet, in ascending order.
   */
  #neededBy(
    index: number,
    keys: readonly Entry[],
    indices: Map<Entry, number>,
    lazies: ReadonlySet<number>,
  ): number[] {
    const user = keys[index] as Entry;
    const needed = [];
    for (const shared of this.#uses.get(user) ?? []) {
      const at = indices.get(shared) ?? -1;
      // Two that use each other stay as they are.
      const isMutual = at > index && this.#uses.get(shared)?.has(user as Lifetime);
      if (at >= 0 && !isMutual) needed.push(at);
    }
    const newestFirst = (a: number, b: number): number => b - a;
    // What they got with a plain `get()` is not known. It can be any lazy that was there before the user.
    if (user instanceof Lifetime && user.kind !== 'lazy') {
      const newest = needed.sort(newestFirst)[0] ?? -1;
      for (const at of lazies) {
        if (at > newest) break;
        if (at > index && (keys[at] as Lifetime).serial < user.serial) needed.push(at);
      }
    }
    return needed.sort(newestFirst);
  }
}

export function moveOrder(from: Lifetime, heir: Writing<'order'>): void {
  heir.order = from.order;
}
