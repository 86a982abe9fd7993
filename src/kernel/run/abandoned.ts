// A function or cleanup that was given up on may still run. What it uses is not safe to lend again.

import { isObject } from '../../errors/checks.js';
import { nest } from '../../time/nesting.js';
import type { Stop } from '../../time/timer.js';
import { registry, type Tallies, type Tally } from '../close/holds.js';
import { encloses, isPartOfOwner, lifetimeOf, type Lifetime } from '../tree/lifetime.js';
import { ABANDONED, EXPIRED } from './cancellation.js';

/**
 * Notes work in a lifetime that nothing waits for any more, until the function that this returns is
 * called. It keeps no permit, so it suits what may well never end, such as a pull from a quiet input.
 */
export function noteStray(lifetime: Lifetime): Stop {
  return count((registry().strays ??= new WeakMap()), lifetime);
}

/** The same for work that a deadline has abandoned, which does keep a permit. */
export function noteAbandoned(lifetime: Lifetime): Stop {
  const stops = [noteStray(lifetime), count((registry().abandoned ??= new WeakMap()), lifetime)];
  return () => stops.forEach((stop) => stop());
}

function count(tallies: Tallies, lifetime: Lifetime): Stop {
  const tally = tallyOf(tallies, lifetime);
  tally.own++;
  for (let each = tally, at = lifetime.parent; each.all++ === 0; at = at.parent) {
    each.above = at && tallyOf(tallies, at);
    if (!at) break;
    each = tallyOf(tallies, at);
  }
  return () => {
    tally.own--;
    const lowered = [tally];
    for (const each of lowered) if (--each.all === 0 && each.above) lowered.push(each.above);
    for (const listener of lowered.flatMap(({ listeners }) => listeners?.splice(0) ?? []))
      void nest(listener, undefined);
  };
}

function tallyOf(tallies: Tallies, lifetime: Lifetime): Tally {
  const tally = tallies.get(lifetime) ?? { own: 0, all: 0 };
  tallies.set(lifetime, tally);
  return tally;
}

/** Leaves the stray work of a scope, lazy or pool to the user that has just disposed it. */
export function inheritStrays(user: Lifetime, value: unknown): void {
  const { strays, abandoned } = registry();
  const used = strays && lifetimeOf(value);
  if (used?.phase !== 'closed' || !(strays?.get(used)?.all || abandoned?.get(used)?.all)) return;
  // One that the user lies in would count its own work again, and never come to none.
  if (encloses(used, user)) return;
  for (const tallies of [strays, abandoned]) {
    if (tallies?.get(used)?.all) whenNoneIn(tallies, [used], count(tallies, user));
  }
}

/** Whether stray work may still be using what `holder` holds. It may be of another copy. */
export function hasStrays(holder: Lifetime): boolean {
  const tallies = registry().strays;
  if (!tallies) return false;
  let owner = holder;
  while (isPartOfOwner(owner)) owner = owner.parent as Lifetime;
  if (tallies.get(owner)?.all) return true;
  for (let above: Lifetime | undefined = holder; above; above = above.parent) {
    if (!(above.pressure & ABANDONED)) break;
    if (tallies.get(above)?.own) return true;
  }
  return false;
}

/**
 * Calls `action` once no abandoned work is left in the scope of a holder that is closing, or in the
 * function which that scope belongs to, if that has run out of time. Unlike {@link hasStrays} it
 * looks no further, since to wait for work that has nothing to do with the holder could be to wait
 * for ever.
 */
export function afterAbandoned(holder: Lifetime, action: () => void): void {
  const { abandoned } = registry();
  if (!abandoned) return action();
  while (!holder.job && isPartOfOwner(holder)) holder = holder.parent as Lifetime;
  const owners = [holder];
  for (const { job, owner } of owners) if (!job && owner) owners.push(owner);
  whenNoneIn(abandoned, (owners.at(-1) as Lifetime).pressure & EXPIRED ? owners : [holder], action);
}

function whenNoneIn(tallies: Tallies, lifetimes: readonly Lifetime[], action: () => void): void {
  const tally = lifetimes.map((each) => tallies.get(each)).find((each) => each?.all);
  if (tally) (tally.listeners ??= []).push(() => whenNoneIn(tallies, lifetimes, action));
  else action();
}

const releasedIn = new WeakMap<object, Lifetime>();

/** Notes a value that is being released while abandoned work may still have it. */
export function noteRelease(lifetime: Lifetime, value: unknown): void {
  if (lifetime.pressure & ABANDONED && isObject(value)) releasedIn.set(value, lifetime);
}

/** Whether a value that an opening returns late is one that its own abandonment has released. */
export function wasReleasedUnder(opening: Lifetime, value: object): boolean {
  let above = releasedIn.get(value);
  while (above && above !== opening) above = above.owner;
  return above === opening;
}
