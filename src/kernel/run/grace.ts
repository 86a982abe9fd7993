import { closedBy, type Grace, type Lifetime } from '../tree/lifetime.js';

/** Whether it is a value of `scope.lazy` that is opening, and has not been cancelled. */
export function isSharedOpening({ kind, parent, heldBy, cancellation }: Lifetime): boolean {
  return kind === 'value' && parent !== heldBy && !cancellation;
}

/** The grace of some task that may finish before the scope is released, and so may use its lazies. */
export function graceAround(scope: Lifetime): Grace | undefined {
  // A child is closed only after all the work of its parent.
  while (scope.kind === 'scope' && scope.place === 'member' && scope.isOpen) {
    scope = scope.parent as Lifetime;
  }
  const pending = [scope];
  for (const lifetime of pending) {
    for (let member = lifetime.members; member; member = member.older as Lifetime | undefined) {
      if (member.job?.grace) return member.job.grace;
      // Nothing would ever begin a grace that spared the opening which it lies in.
      if (!isSharedOpening(member)) pending.push(member);
    }
    // The resource whose turn it is counts too, and one that has been cancelled ahead of the next.
    for (const entry of lifetime.closing ? [lifetime.closing.current, lifetime.stack] : []) {
      const resource = closedBy(entry);
      if (resource?.cancellation && resource.parent === lifetime) pending.push(resource);
    }
  }
  return undefined;
}
