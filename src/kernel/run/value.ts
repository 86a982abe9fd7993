// Where a value of a lazy, map or pool is in the tree. Its lender stays on its owner's stack.

import { close } from '../close/close.js';
import { outcomeOf } from '../close/outcome.js';
import { DONE } from '../failure/ending.js';
import { holdersBehind } from '../tree/holders.js';
import { encloses, Lifetime, type Supervisor, type Writing } from '../tree/lifetime.js';
import { holdBy, join, leave, takeTurn } from '../tree/lists.js';
import { enter } from './cancellation.js';
import { graceAround } from './grace.js';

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
  const settings = lender.owner?.settings;
  const ofLaterOwner = (): number => lender.owner?.closeTimeout ?? Infinity;
  const value = new Lifetime('value', lender.parent && lender.name, lender, {
    supervisor,
    closeTimeout: closeTimeout ?? settings?.closeTimeout ?? ofLaterOwner,
    clock: settings?.clock,
  });
  enter(holdBy(value, lender), lender.parent ?? lender);
  return value;
}

/** Puts a value on its lender's stack, and so the lender on top of its owner's. */
export function stackValue(value: Writing<'label'>): void {
  const lender = value.heldBy as Lifetime;
  value.label = undefined;
  takeTurn(value, lender);
  if (!lender.parent || lender.place !== 'stack') return;
  takeTurn(lender, lender.parent);
  lender.parent.order?.disturb();
  lender.supervisor?.declareLeases?.();
}

/**
 * Takes a value out of its closing lender, if that belongs to a scope whose transaction keeps the
 * value: the two would wait for each other. What has no owner is taken to belong to the function that
 * made it, and so to any scope that was there before.
 */
export function outliveLender(value: Lifetime): boolean {
  const isWithin = (scope: Lifetime): boolean => {
    let outermost = value;
    while (outermost !== scope && outermost.owner) outermost = outermost.owner;
    return outermost.serial >= scope.serial;
  };
  const mustLeave = holdersBehind([value]).keepers.some(isWithin);
  if (mustLeave) leave(value);
  return mustLeave;
}

/**
 * Begins the release of a value, as work that a close of its lender waits for. If that close has
 * begun, this is a step of it, with its outcome and deadline. If not, it is a success, unless the
 * value has failed. One that has outlived its lender has the outcome of that, and is waited for by
 * the close of its `lastHolder`.
 */
export function closeValue(value: Lifetime, lastHolder?: Lifetime): void {
  const lender = value.heldBy as Lifetime;
  const { closing } = lender;
  if (lastHolder && !encloses(value, lastHolder)) join(value, lastHolder, 'member');
  if (closing && value.place && value.parent !== lender) stackValue(value);
  if (value.place === 'stack') enter(value, lender);
  if (closing) closing.include(value);
  else close(value, lender.isOpen ? DONE : outcomeOf(lender), () => {});
}
