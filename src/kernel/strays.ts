// A stray is a function or cleanup that was given up on, and still runs. What it uses is not safe
// to lend to anyone else.

import type { Stop } from '../time/timer.js';
import { ABANDONED } from './cancellation.js';
import { enclosingScope, type Lifetime } from './lifetime.js';

/** For each lifetime: its own strays, and how many of the lifetimes directly in it have some. */
const counts = new WeakMap<Lifetime, number>();
const strays = new WeakSet<Lifetime>();

/** Notes a stray of a lifetime, until the function that this returns is called. */
export function noteStray(lifetime: Lifetime): Stop {
  strays.add(lifetime);
  count(lifetime, 1);
  return () => {
    strays.delete(lifetime);
    count(lifetime, -1);
  };
}

function count(lifetime: Lifetime, change: 1 | -1): void {
  for (let above: Lifetime | undefined = lifetime; above; above = above.parent) {
    const before = counts.get(above) ?? 0;
    counts.set(above, before + change);
    if (before !== (change === 1 ? 0 : 1)) return;
  }
}

/** Whether a stray may still be using what `holder` holds. */
export function hasStrays(holder: Lifetime): boolean {
  if (counts.get(enclosingScope(holder))) return true;
  for (let above: Lifetime | undefined = holder; above; above = above.parent) {
    if (!(above.pressure & ABANDONED)) break;
    if (strays.has(above)) return true;
  }
  return false;
}
