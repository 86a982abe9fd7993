// How a lifetime ended: the verdict that its `onExit` sees, and the faults that its close throws.

import type { Outcome } from '../../types.js';
import { DONE, Failed, type Cancelled, type Fault } from '../failure/ending.js';
import type { Lifetime, Verdict, Writing } from '../tree/lifetime.js';

type Judged = Writing<'verdict' | 'faults'>;

/** The verdict on work that had succeeded, but was given up on. Nested closes share the object. */
class Overruled implements Cancelled {
  readonly status = 'cancelled';
  readonly error: unknown;
  hasRolledBack = false;

  constructor(reason: unknown) {
    this.error = reason;
  }
}

/** The oldest reason not to commit, or else the success, if there is either. */
export function verdictOf(lifetime: Lifetime): Verdict | undefined {
  return lifetime.faults ? oldestReason(lifetime.verdict, lifetime.faults) : lifetime.verdict;
}

function oldestReason(
  verdict: Verdict | undefined,
  faults: Set<Fault | Failed>,
): Verdict | undefined {
  if (verdict && verdict.status !== 'returned') return verdict;
  const [oldest] = faults;
  return oldest instanceof Failed ? oldest.first : (oldest ?? verdict);
}

export function failureOf(lifetime: Lifetime): Verdict | undefined {
  const verdict = verdictOf(lifetime);
  return verdict?.status === 'failed' ? verdict : undefined;
}

/** Adds a verdict. Success never replaces a reason to roll back, and neither does a later reason. */
export function decide(lifetime: Judged, verdict: Verdict): void {
  if (verdict.status === 'returned') return void (lifetime.verdict ??= DONE);
  const earlier = verdictOf(lifetime);
  lifetime.verdict = earlier && earlier.status !== 'returned' ? earlier : verdict;
}

/** Takes back a success. */
export function overrule(lifetime: Judged, reason: unknown): void {
  if (verdictOf(lifetime) === DONE) lifetime.verdict = new Overruled(reason);
}

/** What to tell a caller who expects a success, if an `onExit` rolled back for want of it. */
export function rollbackOf({ verdict }: Lifetime): Cancelled | undefined {
  return verdict instanceof Overruled && verdict.hasRolledBack ? verdict : undefined;
}

/** What an `onExit` sees. */
export function showOutcome(lifetime: Lifetime): Outcome {
  const verdict = verdictOf(lifetime);
  if (verdict?.status === 'returned') return { ok: true };
  if (verdict instanceof Overruled) verdict.hasRolledBack = true;
  return { ok: false, error: verdict ? verdict.error : lifetime.cancellation?.reason };
}

/** Adds to what the close will throw. */
export function record(lifetime: Judged, failure: Fault | Failed): void {
  const faults = (lifetime.faults ??= new Set());
  // What was shared with this lifetime has now come by way of a throw as well.
  if (failure instanceof Failed && failure.ofCleanups) faults.delete(failure.ofCleanups);
  faults.add(failure);
}

/** The same, with a way to take it back, wherever it may have been moved. */
export function recordForNow(lifetime: Lifetime, failure: Fault | Failed): () => void {
  record(lifetime, failure);
  const { faults } = lifetime;
  return () => void faults?.delete(failure);
}

/** Hands over the faults so far. They still count against the outcome. */
export function takeFaults(lifetime: Judged): Failed | undefined {
  const { faults } = lifetime;
  if (!faults?.size) return undefined;
  lifetime.verdict = verdictOf(lifetime);
  lifetime.faults = undefined;
  return new Failed(Array.from(faults));
}

export function moveOutcome(from: Judged, heir: Judged): void {
  heir.verdict = from.verdict;
  heir.faults = from.faults;
  from.faults = undefined;
}

/** Says that no work is lost if this task is cancelled. */
export function excuse(task: Writing<'isExcused'>): void {
  task.isExcused = true;
}
