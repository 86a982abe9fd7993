// Where a failure goes when it has no caller.

import { CancelledError } from '../../errors/classes.js';
import { printablePath } from '../../errors/text.js';
import type { Stop } from '../../time/timer.js';
import { record, recordForNow } from '../close/outcome.js';
import { cancel, FAILING, isClosing } from '../run/cancellation.js';
import type { Lifetime } from '../tree/lifetime.js';
import { Failure } from './ending.js';
import { report } from './report.js';
import { takeDropped } from './share.js';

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

  let takeBack;
  if (scope.isOpen && scope.supervisor?.taskFailed) {
    // First, so that an abort listener finds the lazy or service already knowing.
    scope.supervisor.taskFailed(Failure.of(failure.error), source, scope !== from);
  } else {
    takeBack = recordForNow(scope, failure);
    for (const dropped of takeDropped(from, failure.error)) record(scope, dropped);
    // A close that is under way has cancelled its tasks already, and for a reason of its own.
    if (scope.isOpen) affected.push(scope);
  }
  const message = `${printablePath(source)} failed, so its scope was cancelled.`;
  const reason = new CancelledError(message, { cause: failure.error });
  for (const lifetime of affected) cancel(lifetime, reason, FAILING);
  return takeBack;
}

/** Gives a failure that came after its caller had gone to the close that waits, or to `onError`. */
export function handOn(lifetime: Lifetime, failure: Failure, source = lifetime): void {
  const { parent } = lifetime;
  const isAwaited = parent && parent.phase !== 'closed' && (!parent.isOpen || isClosing(parent));
  if (isAwaited) record(parent, failure);
  else report(source, failure.error);
}
