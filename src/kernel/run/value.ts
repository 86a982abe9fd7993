// Where a value of a lazy, map or pool is in the tree. Its lender stays on its owner's stack.

import { close } from '../close/close.js';
import { Lifetime, type Supervisor, type Writing } from '../tree/lifetime.js';
import { takeTurn } from '../tree/lists.js';
import { enter } from './cancellation.js';
import { graceAround } from './grace.js';

type Placed = Writing<'label' | 'heldBy'>;

/** A closing owner lets its lazy open nothing more, unless that is for work which is to finish. */
export function canOpenValue({ isOpen, parent }: Lifetime): boolean {
  return isOpen && (!parent || parent.isOpen || graceAround(parent) !== undefined);
}

/**
 * Makes the lifetime that a value is to open in. As with `acquire`, that is work in flight: of the
 * scope that made the lender, if one did, where it goes by the lender's name.
 */
export function openValue(
  lender: Lifetime,
  supervisor: Supervisor,
  closeTimeout: number | undefined,
): Lifetime {
  const value: Placed = new Lifetime('value', lender.parent && lender.name, lender, {
    supervisor,
    closeTimeout: closeTimeout ?? (() => lender.owner?.closeTimeout ?? Infinity),
    clock: lender.owner?.settings.clock,
  });
  value.heldBy = lender;
  enter(value, lender.parent ?? lender);
  return value;
}

/** Puts a value on its lender's stack, and so the lender on top of its owner's. */
export function keepValue(value: Placed): void {
  const lender = value.heldBy as Lifetime;
  value.label = undefined;
  takeTurn(value, lender);
  if (!lender.parent || lender.place !== 'stack') return;
  takeTurn(lender, lender.parent);
  lender.parent.order?.disturb();
}

/**
 * Begins the release of a value. One that has no outcome of its own is a step of its lender's close,
 * and shares the outcome and the deadline of that. Either way it is work that such a close waits for.
 */
export function closeValue(value: Lifetime): void {
  const lender = value.heldBy as Lifetime;
  const { closing } = lender;
  if (closing && value.place && value.parent !== lender) keepValue(value);
  if (value.place === 'stack') enter(value, lender);
  if (closing && !value.outcome) closing.include(value);
  else close(value, undefined, () => {});
}
