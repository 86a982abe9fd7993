// Who holds up the release of a value, or of all the values of a lender.

import { enclosingScope, type Lifetime } from './lifetime.js';

/**
 * The lifetimes that must end first. A holder that is a value ends only after its own holders, and
 * one that is a transaction only with the scope that made its lazy. Those scopes are the `keepers`.
 */
export function holdersBehind(leased: readonly Lifetime[]): {
  holders: Set<Lifetime>;
  keepers: Lifetime[];
} {
  const holders = new Set(leased.flatMap(({ supervisor }) => supervisor?.holders?.() ?? []));
  const keepers = [];
  for (const holder of holders) {
    const value = valueAround(holder);
    for (const next of value?.supervisor?.holders?.() ?? []) holders.add(next);
    const keeper = value?.supervisor?.isTransaction && value.owner?.parent;
    if (keeper && holders.add(keeper)) keepers.push(enclosingScope(keeper));
  }
  return { holders, keepers };
}

/** The open value that keeps what `holder` holds. Its factory may have returned its scope, moved. */
function valueAround(holder: Lifetime): Lifetime | undefined {
  let scope = enclosingScope(holder);
  while (scope.kind === 'scope' && scope.place !== 'member' && scope.parent) {
    scope = enclosingScope(scope.parent);
  }
  const { parent } = scope;
  return parent?.kind === 'value' && parent.place !== 'member' ? parent : undefined;
}
