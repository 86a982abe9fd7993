// Adds cleanups to a lifetime, or refuses what comes too late.

import { closedError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import { Failure, type Ending } from '../failure/ending.js';
import { report } from '../failure/report.js';
import { ABANDONED, enter } from '../run/cancellation.js';
import { TaskJob } from '../run/task.js';
import { Lifetime, type Label } from '../tree/lifetime.js';
import { hasLeaseOn, push } from '../tree/lists.js';
import type { Cleanup, Releaser } from './cleanup.js';
import { close } from './close.js';
import { outcomeOf, record, showOutcome } from './outcome.js';

/** Puts a cleanup on the stack. A closed lifetime runs it at once, and throws. */
export function register(lifetime: Lifetime, cleanup: Cleanup): void {
  if (lifetime.isOpen) return push(lifetime, cleanup);
  releaseLate(lifetime, cleanup);
  throw refusal(lifetime, 'add a cleanup, so it was run at once');
}

/** Runs, at once, a cleanup that came too late for its turn. A drain in progress waits for it. */
export function releaseLate(closed: Lifetime, cleanup: Cleanup): void {
  const releaser: Releaser = {
    outcome: () => showOutcome(closed),
    include: (inner: Lifetime) =>
      close(inner, outcomeOf(closed), (failure) => failure && report(inner, failure.error)),
    hasLeaseOn: (value) => hasLeaseOn(closed, value),
    report: (error) => report(closed, error),
  };
  runBeside(closed, cleanup, () => cleanup.run(releaser), closed.phase === 'draining', report);
}

/** Runs `action` now, as a cleanup out of turn: the close waits for it, and takes its error. */
export function cleanUpNow(lifetime: Lifetime, label: Label, action: () => unknown): void {
  lifetime.job?.willBeBrokenOff?.();
  runBeside(lifetime, label, action, lifetime.phase !== 'closed', (task, error) => {
    if (lifetime.phase === 'closed') report(task, error);
    else record(lifetime, Failure.of(error, task, true));
  });
}

function runBeside(
  owner: Lifetime,
  label: Label,
  action: () => unknown,
  isWaitedFor: boolean,
  failed: (task: Lifetime, error: unknown) => void,
): void {
  const task = new Lifetime('task', label, owner);
  const answer = (ending: Ending): unknown =>
    ending.status === 'failed' && failed(task, ending.error);
  const job = new TaskJob(task, { answer }, 'cleanup');
  if (isWaitedFor) enter(task, owner);
  job.start(() => action(), undefined);
}

/** The error for using a closed lifetime. */
export function refusal(lifetime: Lifetime, action: string): Error {
  const state = lifetime.phase === 'closed' ? 'closed' : 'closing';
  // To a function that was given up on, this is just how its cancellation arrives.
  const options =
    lifetime.pressure & ABANDONED ? { cause: lifetime.cancellation?.reason } : undefined;
  return closedError(`Cannot ${action}: "${plain(lifetime.name)}" is ${state}.`, options);
}
