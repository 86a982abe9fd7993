// What the work or the close of a lifetime is waiting for.

import { toArray } from '../../list.js';
import { closedBy, Lifetime, type Entry } from '../tree/lifetime.js';

/** The entry whose turn it is, or else the members that have not finished. */
export function awaitedBy(lifetime: Lifetime): Entry[] {
  if (lifetime.closing?.current) return [lifetime.closing.current];
  const members = toArray(lifetime.members).reverse();
  // A host's other services are at work, but only because their turn to stop has not come.
  if (lifetime.kind === 'host') return members.filter(({ closing }) => closing);
  return members.filter(
    (member) => member.job ?? member.closing ?? (member.busy || member.inFlight),
  );
}

/** Whether a caller of the lifetime now waits for a function, and whether for a cleanup. */
export function holdUpsOf(root: Lifetime): { hasFunction: boolean; hasCleanup: boolean } {
  const found = { hasFunction: false, hasCleanup: false };
  const reached = new Set([root]);
  for (const lifetime of reached) {
    found.hasFunction ||= lifetime.job?.holdsUpCaller === true;
    for (const entry of awaitedBy(lifetime)) {
      const inner = closedBy(entry);
      if (inner) reached.add(inner);
      if (inner?.isOpen !== false && !(entry instanceof Lifetime)) found.hasCleanup = true;
    }
  }
  return found;
}
