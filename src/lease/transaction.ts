// A transaction is a value of `scope.lazy` that has an `onExit` in it. That is to see the outcome of
// the scope, so what befalls other values or their holders does not end it.

import { Cleanup, entriesIn, type Lifetime } from '../kernel/index.js';

/** What makes a value a transaction, if it is one. */
export function onExitOf(value: Lifetime): Cleanup | undefined {
  if (!value.owner?.parent) return undefined;
  for (const entry of entriesIn([value])) {
    if (entry instanceof Cleanup && entry.isOnExit) return entry;
  }
  return undefined;
}

/** The nearest owner that has begun to close, of those whose outcome a lazy would see, or the last. */
export function closerOf(lazy: Lifetime): Lifetime {
  let owner = lazy;
  // A child sees that of its parent only once it has a commit of its own.
  while (owner.isOpen && owner.parent && (owner.place === 'stack' || owner.outcome)) {
    owner = owner.parent;
  }
  return owner;
}
