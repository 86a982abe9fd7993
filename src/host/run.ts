// A service's `run`, and its restarts.

import { notice } from '../errors/console.js';
import { printablePath } from '../errors/text.js';
import {
  addTask,
  Recovery,
  report,
  signalFor,
  type Ending,
  type Failure,
  type Lifetime,
} from '../kernel/index.js';
import { toArray } from '../list.js';
import { scopeOf } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import type { RetryPolicy } from '../time/backoff.js';
import { sleep } from '../time/sleep.js';

/** The service that a `run` belongs to. */
export interface RunOwner {
  /** Whether a restart is still wanted. */
  readonly isWanted: boolean;
  restarting(error: unknown, delay: number): void;
  restarted(): void;
  /** Told that `run` has ended for good, with the failure that no restart follows. */
  runEnded(failure: Failure | undefined, service: Lifetime): void;
}

export function keepRunning(
  service: Lifetime,
  run: Resource<unknown>,
  restart: RetryPolicy | undefined,
  owner: RunOwner,
): void {
  // The supervision is a task too, so the service's stop cancels it and waits for it.
  const answer = (ending: Ending<void>): void =>
    owner.runEnded(ending.status === 'failed' ? ending : undefined, service);
  const job = addTask(service, undefined, { answer }, 'needed');
  job.start(() => supervise(job.lifetime, run, restart && new Recovery(restart), owner), undefined);
}

async function supervise(
  lifetime: Lifetime,
  run: Resource<unknown>,
  recovery: Recovery | undefined,
  owner: RunOwner,
): Promise<void> {
  // A policy may answer so late that the service has been reopened, and has another run.
  const isWanted = (): boolean => owner.isWanted && !lifetime.cancellation;
  for (;;) {
    recovery?.started();
    const ending = await runOnce(lifetime, run);
    if (ending.status !== 'failed') return;
    const delay = recovery && isWanted() ? await recovery.after(ending, ending.error) : ending;
    // A job that throws an ending is not judged again.
    if (typeof delay !== 'number') throw delay;
    report(lifetime, ending.error);
    if (!isWanted()) return;
    owner.restarting(ending.error, delay);
    await sleep(delay, { signal: signalFor(lifetime) });
    if (!isWanted()) return;
    owner.restarted();
  }
}

function runOnce(owner: Lifetime, work: Resource<unknown>): Promise<Ending> {
  return new Promise((answer) => {
    const job = addTask(owner, { part: 'run' }, { answer, willClose: noticeLeftovers }, 'needed');
    job.start(work, scopeOf(job.lifetime));
  });
}

/** A `run` that only starts its loops would otherwise do nothing, and look healthy. */
function noticeLeftovers(outcome: Ending, run: Lifetime): void {
  if (outcome.status !== 'returned' || run.cancellation) return;
  if (!hasLeftovers(run)) return;
  notice(
    `The run of ${printablePath(run)} has returned, which cancels the tasks that it started. ` +
      'To keep them running, await them: scope.all([first, second]).',
  );
}

/** Whether closing it would cancel a task that nobody has meant to. Groups and scopes only hold tasks. */
function hasLeftovers(owner: Lifetime): boolean {
  return toArray(owner.members).some((member) => {
    if (member.cancellation || member.expectsCancellation || member.job?.grace) return false;
    if (member.kind === 'task' && member.job) return true;
    return (member.kind === 'task' || member.kind === 'scope') && hasLeftovers(member);
  });
}
