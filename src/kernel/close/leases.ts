// Where a close meets leases.

import { toArray } from '../../list.js';
import { enter } from '../run/cancellation.js';
import { Lifetime } from '../tree/lifetime.js';

/** The value that holds for its whole life what `holder` holds. */
export function valueAround(holder: Lifetime | undefined): Lifetime | undefined {
  // A factory may return its scope, moved.
  while (holder?.kind === 'resource' || (holder?.kind === 'scope' && holder.place !== 'member')) {
    holder = holder.parent;
  }
  return holder?.kind === 'value' ? holder : undefined;
}

/** The holders of a value or of all of a lender's, and in turn those of what is made from them. */
export function holdersBehind(leased: Lifetime): Set<Lifetime> {
  const holders = new Set(leased.supervisor?.holders?.());
  for (const holder of holders) {
    for (const next of valueAround(holder)?.supervisor?.holders?.() ?? []) holders.add(next);
  }
  return holders;
}

/** The lazy of the transaction that `holder` is a part of, if it is part of an open one. */
export function transactionAround(holder: Lifetime): Lifetime | undefined {
  const value = valueAround(holder);
  return value?.place === 'stack' && value.supervisor?.isTransaction ? value.owner : undefined;
}

/**
 * A scope's close can come to a lender, as in a child, before a transaction of that scope which has
 * leased from it. Neither could go on, so the transaction takes its turn now.
 */
export function closeTransactionsAhead(lender: Lifetime): void {
  for (const holder of holdersBehind(lender)) {
    const lazy = transactionAround(holder);
    const scope = lazy?.parent;
    if (!lazy?.isOpen || !scope?.closing) continue;
    let above: Lifetime | undefined = lender;
    while (above && above !== scope) above = above.owner;
    // Its outcome is not known while any of its work is in flight.
    const hasWork = toArray(scope.members).some(({ kind }) => kind !== 'scope' && kind !== 'lazy');
    if (!above || hasWork) continue;
    enter(lazy, scope);
    scope.closing.include(lazy);
  }
}

/** Whether a lease on `value` is on the stack of this lifetime, or of one around it. */
export function hasLeaseOn(lifetime: Lifetime, value: object): boolean {
  const reached = new Set([lifetime]);
  for (const { stack, parent } of reached) {
    for (const entry of toArray(stack)) {
      if (entry instanceof Lifetime) reached.add(entry);
      else if (entry.isLeaseOn?.(value)) return true;
    }
    if (parent && parent.kind !== 'value') reached.add(parent);
  }
  return false;
}
