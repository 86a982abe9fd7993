// A caller's promise is no safe place for a failure: `Promise.all` drops all but the first.

import { errorsOf } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import { afterMicrotasks } from '../../time/microtasks.js';
import { outcomeOf, record } from '../close/outcome.js';
import { ABANDONED, isClosing } from '../run/cancellation.js';
import { enclosingJob, type Lifetime } from '../tree/lifetime.js';
import { nextSerial } from '../tree/serial.js';
import type { Failure } from './ending.js';
import { report } from './report.js';

/**
 * Gives a failure that goes to a caller to the caller's scope too, as far as it may otherwise be lost.
 *
 * @returns Whether that scope has taken the whole of it.
 */
export function shareWithOwner(work: Lifetime, failure: Failure, scope = work.parent): boolean {
  if (!scope) keepIfLikeCancellation(work, failure);
  if (!scope || scope.phase === 'closed') return false;
  const owner = isClosing(scope) ? scope : enclosingJob(scope);
  // A function that has thrown is no longer there to catch anything. One that is only on its way
  // out may take the error of a cleanup for its cancellation.
  const hasThrown = owner?.job?.hasEnded && outcomeOf(owner)?.status !== 'returned';
  const shared = hasThrown ? failure : failure.ofCleanups;
  if (scope.pressure && owner?.pressure && shared) {
    record(owner, shared);
    if (owner.pressure & ABANDONED) shares.set(owner, (shares.get(owner) ?? new Set()).add(shared));
    if (shared === failure) return true;
  }
  joinBurst(enclosingJob(scope) ?? scope, work, failure);
  return false;
}

const shares = new WeakMap<Lifetime, Set<Failure>>();

/** Whether the close of an abandoned function was given all that the function went on to throw. */
export function wasShared(abandoned: Lifetime, { errors }: Failure): boolean {
  const shared = new Set([...(shares.get(abandoned) ?? [])].flatMap((each) => each.errors));
  return errors.every((error) => shared.has(error));
}

/** A root's cleanup can throw the very reason of a caller's signal, and no caller could tell. */
function keepIfLikeCancellation(root: Lifetime, failure: Failure): void {
  const isFollower = root.abort?.unfollow !== undefined;
  if (isFollower && failure.ofCleanups && failure.error === root.cancellation?.reason) {
    report(root, failure.error);
  }
}

/**
 * The failures that went to one function within one run of microtasks, of work that ran side by side.
 * The second can come before the function has thrown the first.
 */
const bursts = new WeakMap<Lifetime, { readonly serial: number; readonly failures: Failure[] }>();

function joinBurst(owner: Lifetime, work: Lifetime, failure: Failure): void {
  const burst = bursts.get(owner);
  if (!burst) {
    bursts.set(owner, { serial: nextSerial(), failures: [failure] });
    afterMicrotasks(() => bursts.delete(owner));
  } else if (work.serial < burst.serial) burst.failures.push(failure);
}

/** Told that a scope fails with an error. Gives the failures that came just after that one. */
export function takeDropped(scope: Lifetime, error: unknown): Failure[] {
  const failures = bursts.get(enclosingJob(scope) ?? scope)?.failures;
  if (!failures || failures.length < 2) return [];
  const reached = new Set([error, ...errorsOf(error)]);
  for (const each of reached) {
    const cause = peek(each, 'cause');
    if (cause !== undefined) for (const member of errorsOf(cause)) reached.add(member);
  }
  const first = failures.findIndex((each) => errorsOf(each.error).some((one) => reached.has(one)));
  return first === -1 ? [] : failures.splice(first + 1);
}
