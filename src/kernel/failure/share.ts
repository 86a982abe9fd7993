// A caller's promise is no safe place for a failure: `Promise.all` drops all but the first.

import { errorsOf } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import { afterMicrotasks } from '../../time/microtasks.js';
import { outcomeOf, record } from '../close/outcome.js';
import { isClosing } from '../run/cancellation.js';
import { enclosingJob, type Lifetime } from '../tree/lifetime.js';
import { nextSerial } from '../tree/serial.js';
import { cancelled, type Cancelled, type Failure } from './ending.js';
import { report } from './report.js';

/**
 * Gives a failure that goes to a caller to the caller's scope too, as far as it may otherwise be lost.
 *
 * @returns What that caller is to get.
 */
export function shareWithOwner(
  work: Lifetime,
  failure: Failure,
  scope = work.parent,
): Failure | Cancelled {
  if (!scope) keepIfLikeCancellation(work, failure);
  if (!scope || scope.phase === 'closed') return failure;
  const caller = enclosingJob(scope);
  const owner = scope.pressure ? (isClosing(scope) ? scope : caller) : undefined;
  if (owner && caller?.job?.isAbandoned) {
    // Nobody hears what an abandoned function does with it, so the close takes it instead.
    record(owner, failure);
    return cancelled(caller.cancellation?.reason);
  }
  // A function that has thrown is no longer there to catch anything. One that is only on its way
  // out may take the error of a cleanup for its cancellation.
  const isOver = caller?.job?.isRunning === false;
  const hasThrown = isOver && owner === caller && outcomeOf(caller)?.status !== 'returned';
  const shared = hasThrown ? failure : failure.ofCleanups;
  if (owner?.pressure && shared) record(owner, shared);
  if (!hasThrown) joinBurst(scope, work, failure);
  return failure;
}

/** A root's cleanup can throw the very reason of a caller's signal, and no caller could tell. */
function keepIfLikeCancellation(root: Lifetime, failure: Failure): void {
  const isFollower = root.abort?.unfollow !== undefined;
  if (isFollower && failure.ofCleanups && failure.error === root.cancellation?.reason) {
    report(root, failure.error);
  }
}

/**
 * The failures that went to the callers of one scope within one run of microtasks, of work that ran side by side.
 * The second can come before the first has brought that scope down.
 */
interface Burst {
  readonly serial: number;
  readonly failures: Failure[];
  /** Where each error first is among all but the last of them. */
  readonly indices: Map<unknown, number>;
}

const bursts = new WeakMap<Lifetime, Burst>();

function joinBurst(owner: Lifetime, work: Lifetime, failure: Failure): void {
  const burst = bursts.get(owner);
  if (!burst) {
    bursts.set(owner, { serial: nextSerial(), failures: [failure], indices: new Map() });
    afterMicrotasks(() => bursts.delete(owner));
  } else if (work.serial < burst.serial) {
    const { failures, indices } = burst;
    for (const error of errorsOf(failures.at(-1)?.error)) {
      if (!indices.has(error)) indices.set(error, failures.length - 1);
    }
    failures.push(failure);
  }
}

/** Told that a scope fails with an error. Gives the failures that came just after that one. */
export function takeDropped(scope: Lifetime, error: unknown): Failure[] {
  const burst = bursts.get(scope);
  if (!burst?.indices.size) return [];
  const reached = new Set([error, ...errorsOf(error)]);
  let first = Infinity;
  for (const each of reached) {
    first = Math.min(first, burst.indices.get(each) ?? Infinity);
    const cause = peek(each, 'cause');
    if (cause !== undefined) for (const member of errorsOf(cause)) reached.add(member);
  }
  const later = burst.failures.splice(first + 1);
  return later.filter((failure) => errorsOf(failure.error).some((each) => !reached.has(each)));
}
