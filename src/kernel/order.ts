// A lazy takes its place when it opens, which can be after its users have. This puts it behind them.

import { Lifetime, lifetimeIn, type Entry, type Order, type Writing } from './lifetime.js';

/** Says that `user` needs `shared` until its own close, if one close is to release them both. */
export function declareUse(shared: Lifetime, user: Lifetime, cleanup?: Entry): void {
  const owner: Writing<'order'> | undefined = shared.owner;
  if (!owner) return;
  // Only what is on the owner's stack can come too late: its tasks and children end first anyway.
  let entry = cleanup;
  let resource = user;
  for (let above: Lifetime | undefined = user; above !== owner; above = above.owner) {
    if (!above || above === shared) return;
    if (above.kind === 'resource') resource = above;
    entry = above;
  }
  if (!entry || (entry instanceof Lifetime && entry.kind === 'task')) return;
  if (entry instanceof Lifetime && entry.kind === 'scope' && entry.place === 'member') return;
  (owner.order ??= new ReleaseOrder()).add(shared, entry, resource);
}

class ReleaseOrder implements Order {
  /** For each shared lifetime: the entries that use it, each for as long as some lifetime lasts. */
  readonly #users = new Map<Lifetime, Map<Entry, Lifetime>>();
  /** The entry that each has gone behind. */
  readonly #behind = new Map<Entry, Entry>();
  #untilSweep = 0;

  add(shared: Lifetime, entry: Entry, until: Lifetime): void {
    if (this.#untilSweep-- === 0) this.#sweep();
    this.#users.set(
      shared,
      (this.#users.get(shared) ?? new Map<Entry, Lifetime>()).set(entry, until),
    );
  }

  /** Forgets what has closed, so rarely that it costs each `add` a constant time. */
  #sweep(): void {
    this.#untilSweep = 16;
    for (const [shared, users] of this.#users) {
      for (const [entry, until] of users) if (until.phase === 'closed') users.delete(entry);
      if (shared.phase === 'closed' || users.size === 0) this.#users.delete(shared);
      this.#untilSweep += users.size;
    }
  }

  /** Leaves on top of the stack an entry that nothing beneath it still uses. */
  arrange(owner: Lifetime): void {
    for (let top = owner.stack; top; top = owner.stack) {
      const user = this.#userBeneath(top);
      if (!user) return;
      this.#behind.set(top, user);
      owner.sink(top, user);
    }
  }

  #userBeneath(top: Entry): Entry | undefined {
    const users = this.#users.get(lifetimeIn(top) as Lifetime);
    for (const [entry, until] of users ?? []) if (until.phase === 'closed') users?.delete(entry);
    if (!users?.size) return undefined;
    let oldest: Entry | undefined;
    for (
      let entry = top.older as Entry | undefined;
      entry;
      entry = entry.older as Entry | undefined
    ) {
      const isUser = users.has(entry) || users.has(lifetimeIn(entry) as Lifetime);
      // Of two that use each other, one has to go first.
      if (isUser && !this.#isBehind(entry, top)) oldest = entry;
    }
    return oldest;
  }

  #isBehind(entry: Entry | undefined, other: Entry): boolean {
    while (entry && entry !== other) entry = this.#behind.get(entry);
    return entry === other;
  }
}

export function moveOrder(from: Lifetime, heir: Writing<'order'>): void {
  heir.order = from.order;
}
