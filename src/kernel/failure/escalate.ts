// Where a failure goes when no caller is sure to take it.

import { CancelledError } from '../../errors/classes.js';
import { errorsOf } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import { afterMicrotasks } from '../../time/microtasks.js';
import type { Stop } from '../../time/timer.js';
import { record, recordForNow, outcomeOf } from '../close/outcome.js';
import { cancel, FAILING, isClosing, whenCancelled } from '../run/cancellation.js';
import { enclosingJob, type Lifetime } from '../tree/lifetime.js';
import { printablePath } from '../tree/path.js';
import { nextSerial } from '../tree/serial.js';
import type { Failure } from './ending.js';
import { report } from './report.js';

/**
 * Fails a lifetime, or if that is an open resource, its owner in turn.
 *
 * @returns What takes the failure back from the close, for a caller who turns up late.
 */
export function fail(from: Lifetime, failure: Failure, source = from): Stop | undefined {
  let scope = from;
  const affected = [];
  while (scope.place === 'stack' && !scope.supervisor && scope.isOpen) {
    affected.push(scope);
    scope = scope.parent as Lifetime;
  }
  if (scope.phase === 'closed') {
    report(source, failure.error);
    return undefined;
  }

  const supervisor = !scope.isOpen ? undefined : scope.supervisor;
  // First, so that an abort listener finds the lazy or service already knowing.
  if (supervisor) supervisor.taskFailed(failure.error, source, affected.at(-1));
  const withdraw = supervisor ? undefined : recordForNow(scope, failure);
  // A close that is under way has cancelled its tasks already, and for a reason of its own.
  if (!supervisor && scope.isOpen) affected.push(scope);
  const message = `${printablePath(source)} failed, so its scope was cancelled.`;
  const reason = new CancelledError(message, { cause: failure.error });
  for (const lifetime of affected) cancel(lifetime, reason, FAILING);
  return withdraw;
}

/**
 * Tells the owner, too, of a failure that goes to a caller's promise while the owner is on its way
 * out. `Promise.all` may have dropped that promise, or the caller may take it for its cancellation.
 */
export function shareWithOwner(lifetime: Lifetime, failure: Failure): void {
  const { parent } = lifetime;
  if (!parent) return keepIfLikeCancellation(lifetime, failure);
  if (parent.phase === 'closed') return;
  if (!parent.pressure) return shareIfDropped(lifetime, parent, failure);
  const owner = isClosing(parent) ? parent : enclosingJob(parent);
  if (!owner?.pressure) return;
  // A function that has thrown is no longer there to catch anything.
  const hasThrown = owner.job?.isRunning === false && outcomeOf(owner)?.status !== 'returned';
  const shared = hasThrown ? failure : failure.ofCleanups;
  if (shared) record(owner, shared);
}

/** The failures that went to the callers of one owner, within one run of microtasks. */
interface Burst {
  readonly serial: number;
  readonly failures: Failure[];
  /** The index of the one that the owner went on to fail with, or -1. */
  culprit?: number;
}

const bursts = new WeakMap<Lifetime, Burst>();

/**
 * Of two that run side by side, the second can fail before the first has brought the owner down. It
 * was dropped if the owner then fails with the error of an earlier one, as under `Promise.all`.
 */
function shareIfDropped(lifetime: Lifetime, owner: Lifetime, failure: Failure): void {
  const burst = bursts.get(owner);
  if (!burst) {
    bursts.set(owner, { serial: nextSerial(), failures: [failure] });
    afterMicrotasks(() => bursts.delete(owner));
  } else if (lifetime.serial < burst.serial) {
    const index = burst.failures.push(failure) - 1;
    const share = (): void => {
      const outcome = outcomeOf(owner);
      if (outcome?.status !== 'failed') return;
      burst.culprit ??= indexBehind(outcome.error, burst.failures);
      if (burst.culprit !== -1 && burst.culprit < index) shareWithOwner(lifetime, failure);
    };
    afterMicrotasks(whenCancelled(owner, share));
  }
}

/** The first of the failures that an error is, holds or was caused by. */
function indexBehind(error: unknown, failures: Failure[]): number {
  const reached = new Set([error, ...errorsOf(error)]);
  for (const each of reached) {
    const cause = peek(each, 'cause');
    if (cause !== undefined) for (const member of errorsOf(cause)) reached.add(member);
  }
  return failures.findIndex((failure) => errorsOf(failure.error).some((each) => reached.has(each)));
}

/** A root's cleanup can throw the very reason of a caller's signal, and no caller could tell. */
function keepIfLikeCancellation(root: Lifetime, failure: Failure): void {
  const isFollower = root.abort?.unfollow !== undefined;
  if (isFollower && failure.ofCleanups && failure.error === root.cancellation?.reason) {
    report(root, failure.error);
  }
}

/** Gives a failure that came after its caller had gone to the close that waits, or to `onError`. */
export function handOn(lifetime: Lifetime, failure: Failure): void {
  const { parent } = lifetime;
  const isAwaited = parent && parent.phase !== 'closed' && (!parent.isOpen || isClosing(parent));
  if (isAwaited) record(parent, failure);
  else report(lifetime, failure.error);
}
