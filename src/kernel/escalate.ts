// Where a failure goes when no caller is sure to take it.

import { CancelledError } from '../errors/classes.js';
import type { Stop } from '../time/timer.js';
import { cancel, FAILING, isClosing } from './cancellation.js';
import type { Failed, Fault } from './ending.js';
import { enclosingJob, type Lifetime } from './lifetime.js';
import { record, verdictOf, withdraw } from './outcome.js';
import { printablePath } from './path.js';
import { report } from './report.js';

/**
 * Fails a lifetime, or if that is an open resource, its owner in turn.
 *
 * @returns What takes the failure back from the close, for a caller who turns up late.
 */
export function fail(from: Lifetime, failure: Fault | Failed, source = from): Stop | undefined {
  let scope = from;
  const affected = [];
  while (scope.place === 'stack' && !scope.supervisor && !scope.disposed) {
    affected.push(scope);
    scope = scope.parent as Lifetime;
  }
  if (scope.phase === 'closed') {
    report(source, failure.error);
    return undefined;
  }

  const supervisor = scope.disposed ? undefined : scope.supervisor;
  // First, so that an abort listener finds the lazy or service already knowing.
  if (supervisor) supervisor.taskFailed(failure.error, source, affected.at(-1));
  else record(scope, failure);
  // A close that is under way has cancelled its tasks already, and for a reason of its own.
  if (!supervisor && !scope.disposed) affected.push(scope);
  const message = `${printablePath(source)} failed, so its scope was cancelled.`;
  const reason = new CancelledError(message, { cause: failure.error });
  for (const lifetime of affected) cancel(lifetime, reason, FAILING);
  return () => withdraw(scope, failure);
}

/**
 * Tells the owner, too, of a failure that goes to a caller's promise while the owner is on its way
 * out. `Promise.all` may have dropped that promise, or the caller may take it for its cancellation.
 */
export function shareWithOwner(lifetime: Lifetime, failed: Failed): void {
  const { parent } = lifetime;
  if (!parent?.pressure || parent.phase === 'closed') return;
  const owner = isClosing(parent) ? parent : enclosingJob(parent);
  // A function that has thrown is no longer there to catch anything.
  const hasThrown = owner?.job?.isRunning === false && verdictOf(owner)?.status !== 'returned';
  const shared = hasThrown ? failed : failed.ofCleanups;
  if (owner?.pressure && shared) record(owner, shared);
}

/** Gives a failure that came after its caller had gone to the close that waits, or to `onError`. */
export function handOn(lifetime: Lifetime, failed: Fault | Failed): void {
  const { parent } = lifetime;
  if (parent && isClosing(parent) && parent.phase !== 'closed') record(parent, failed);
  else report(lifetime, failed.error);
}
