// The shape of the tree: which list of which parent each lifetime and cleanup is in.

import { link, toArray, unlink } from '../../list.js';
import type { Cleanup } from '../close/cleanup.js';
import { DONE } from '../failure/ending.js';
import {
  closedBy,
  Lifetime,
  lifetimeIn,
  lifetimeOf,
  type Entry,
  type Writing,
} from './lifetime.js';

type Placed = Writing<'parent' | 'heldBy' | 'place' | 'members' | 'stack' | 'inFlight' | 'busy'>;

/** Makes a lifetime a member of `parent`. */
export function join(lifetime: Placed, parent: Placed, place: 'member' | 'guest'): void {
  leave(lifetime);
  lifetime.parent = parent;
  lifetime.place = place;
  parent.members = link(parent.members, lifetime);
  count(lifetime, parent, 1);
}

/** Puts a lifetime on top of the stack of `parent`, to be released before all that is there now. */
export function takeTurn(lifetime: Placed, parent: Placed): void {
  leave(lifetime);
  lifetime.parent = parent;
  lifetime.place = 'stack';
  parent.stack = link(parent.stack, lifetime);
}

/** Leaves nothing of a lifetime behind in its parent. */
export function leave(lifetime: Placed): void {
  const { place } = lifetime;
  if (!place) return;
  const parent = lifetime.parent as Placed;
  lifetime.place = undefined;
  if (place === 'stack') return remove(parent, lifetime);
  parent.members = unlink(parent.members, lifetime);
  count(lifetime, parent, -1);
  parent.closing?.memberLeft();
}

function count({ kind, busy }: Lifetime, parent: Placed, change: 1 | -1): void {
  if (kind !== 'scope') parent.inFlight += change;
  if (kind !== 'task' && (kind !== 'scope' || busy === 0)) return;
  parent.busy += change;
  if (parent.busy === (change === 1 ? 1 : 0)) passOnFlip(parent, change);
}

/** Passes a change upward only as far as it flips a scope between idle and busy. */
function passOnFlip(flipped: Placed, change: 1 | -1): void {
  let scope = flipped;
  do {
    if (scope.idleWaiters && change === -1) for (const wait of scope.idleWaiters) wait.settle(DONE);
    if (scope.kind !== 'scope' || !scope.place || scope.place === 'stack') return;
    scope = scope.parent as Placed;
    scope.busy += change;
  } while (scope.busy === (change === 1 ? 1 : 0));
}

export function push(lifetime: Placed, cleanup: Cleanup): void {
  const used = lifetimeOf(cleanup.value);
  // Its own lazy needs no disposal, which would commit whatever the outcome.
  const isOwnLazy = used?.kind === 'lazy' && used.parent === lifetime && used.place === 'stack';
  if (isOwnLazy && cleanup.isDisposal) return raise(lifetime, used);
  lifetime.stack = link(lifetime.stack, cleanup);
  if (used && (!used.parent || wasMovedOut(used))) becomeUser(lifetime, used);
}

function wasMovedOut({ kind, place }: Lifetime): boolean {
  return kind === 'scope' && (place === undefined || place === 'guest');
}

function becomeUser(user: Lifetime, used: Placed): void {
  // Two scopes can each use the other, and a walk up the owners must still end.
  let above: Lifetime | undefined = user;
  if (used.stack ?? used.members) while (above && above !== used) above = above.owner;
  if (above === used) return;
  used.heldBy = user;
  used.supervisor?.declareLeases?.();
}

/** Says who is to close a lifetime, if not its parent. */
export function holdBy(lifetime: Placed, holder: Lifetime | undefined): Lifetime {
  lifetime.heldBy = holder;
  return lifetime;
}

export function remove(lifetime: Placed, entry: Entry): void {
  lifetime.stack = unlink(lifetime.stack, entry);
}

/** Moves an entry of the stack to its top. */
export function raise(lifetime: Placed, entry: Entry): void {
  remove(lifetime, entry);
  lifetime.stack = link(lifetime.stack, entry);
}

/** Gives an empty `heir` the entries of the stack that are older than `entry`, or else all. */
export function handOver(from: Placed, heir: Placed, entry?: Entry): void {
  const newest = (entry ? entry.older : from.stack) as Entry | undefined;
  if (entry) entry.older = undefined;
  else from.stack = undefined;
  if (newest) newest.newer = undefined;
  heir.stack = newest;
  for (const each of toArray(newest)) {
    const inner: Placed | undefined = lifetimeIn(each);
    if (inner === each) inner.parent = heir;
    else if (inner?.heldBy === from) inner.heldBy = heir;
    if (!(each instanceof Lifetime)) each.movedTo?.(heir);
  }
}

/** The members and the stack of each root, and those of whatever its close would close in turn. */
export function* entriesIn(roots: Iterable<Lifetime>): Iterable<Entry> {
  const reached = new Set(roots);
  for (const { closing, members, stack } of reached) {
    for (const list of [closing?.current, members, stack]) {
      for (let entry = list; entry; entry = entry.older as Entry | undefined) {
        const inner = closedBy(entry);
        if (inner?.place === 'guest') continue;
        if (inner) reached.add(inner);
        yield entry;
      }
    }
  }
}

/** Whether a lease on `value` is on the stack of this lifetime, or of one around it. */
export function hasLeaseOn(lifetime: Lifetime, value: object): boolean {
  const reached = new Set([lifetime]);
  for (const { stack, parent } of reached) {
    for (let entry = stack; entry; entry = entry.older as Entry | undefined) {
      if (entry instanceof Lifetime) reached.add(entry);
      else if (entry.isLeaseOn?.(value)) return true;
    }
    if (parent && parent.kind !== 'value') reached.add(parent);
  }
  return false;
}
