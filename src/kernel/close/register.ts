// Adds cleanups to a lifetime, or refuses what comes too late.

import { closedError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import { Failure } from '../failure/ending.js';
import { report } from '../failure/report.js';
import { ABANDONED, enter } from '../run/cancellation.js';
import type { Client } from '../run/job.js';
import { REPORTER, TaskJob } from '../run/task.js';
import { Lifetime, type Label } from '../tree/lifetime.js';
import { push } from '../tree/lists.js';
import type { Cleanup, Releaser } from './cleanup.js';
import { record, showOutcome } from './outcome.js';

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
    report: (error) => report(closed, error),
  };
  runBeside(closed, cleanup, () => cleanup.run(releaser), REPORTER, closed.phase === 'draining');
}

/** Runs `action` now, as a cleanup out of turn: the close waits for it, and takes its error. */
export function cleanUpNow(lifetime: Lifetime, label: Label, action: () => unknown): void {
  const client: Client<unknown> = {
    answer(ending, task) {
      if (ending.status !== 'failed') return;
      if (lifetime.phase === 'closed') report(task, ending.error);
      else record(lifetime, Failure.of(ending.error, task, true));
    },
  };
  lifetime.job?.willBeBrokenOff?.();
  runBeside(lifetime, label, action, client, lifetime.phase !== 'closed');
}

function runBeside(
  owner: Lifetime,
  label: Label,
  action: () => unknown,
  client: Client<unknown>,
  isWaitedFor: boolean,
): void {
  const task = new Lifetime('task', label, owner);
  const job = new TaskJob(task, client, 'cleanup');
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
