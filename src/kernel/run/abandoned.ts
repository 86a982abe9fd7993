// A stray is a function or cleanup that was given up on, and still runs. What it uses is not safe
// to lend to anyone else.

import { isObject } from '../../errors/checks.js';
import type { Stop } from '../../time/timer.js';
import { registry } from '../close/holds.js';
import { enclosingScope, type Lifetime } from '../tree/lifetime.js';
import { ABANDONED } from './cancellation.js';

/** Notes a stray of a lifetime, until the function that this returns is called. */
export function noteAbandoned(lifetime: Lifetime): Stop {
  count(lifetime, 1);
  return () => count(lifetime, -1);
}

function count(lifetime: Lifetime, change: 1 | -1): void {
  const strays = (registry().strays ??= new WeakMap());
  for (let above: Lifetime | undefined = lifetime; above; above = above.parent) {
    const tally = strays.get(above) ?? { own: 0, all: 0 };
    strays.set(above, tally);
    if (above === lifetime) tally.own += change;
    if ((tally.all += change) !== (change === 1 ? 1 : 0)) return;
  }
}

/** Whether a stray may still be using what `holder` holds. It may be of another copy. */
export function hasAbandoned(holder: Lifetime): boolean {
  const { strays } = registry();
  if (!strays) return false;
  if (strays.get(enclosingScope(holder))?.all) return true;
  for (let above: Lifetime | undefined = holder; above; above = above.parent) {
    if (!(above.pressure & ABANDONED)) break;
    if (strays.get(above)?.own) return true;
  }
  return false;
}

const releasedIn = new WeakMap<object, Lifetime>();

/** Notes a value that is being released while a stray may still have it. */
export function noteRelease(lifetime: Lifetime, value: unknown): void {
  if (lifetime.pressure & ABANDONED && isObject(value)) releasedIn.set(value, lifetime);
}

/** Whether a value that a stray returns is one that its own abandonment has released. */
export function wasReleasedUnder(stray: Lifetime, value: object): boolean {
  let above = releasedIn.get(value);
  while (above && above !== stray) above = above.owner;
  return above === stray;
}
