// How a lifetime ended: the outcome that its `onExit` sees, and the failures that its close throws.

import type { Outcome } from '../../types.js';
import { explainIfLeftOpen, stopExplaining } from '../explain/failed.js';
import { DONE, Failure, type Cancelled, type Ending } from '../failure/ending.js';
import type { Lifetime, Writing } from '../tree/lifetime.js';

type Judged = Writing<'outcome' | 'failures'>;

/** The outcome of work that had succeeded, but was given up on. Nested closes share the object. */
class Overruled implements Cancelled {
  readonly status = 'cancelled';
  readonly error: unknown;
  hasRolledBack = false;

  constructor(reason: unknown) {
    this.error = reason;
  }
}

/** For each failure that can be taken back: what to do if an `onExit` rolls back for it. */
const onRollback = new WeakMap<Ending, () => void>();

/** The oldest reason not to commit, or else the success, if there is either. */
export function outcomeOf({ outcome, failures }: Lifetime): Ending | undefined {
  if (!failures || (outcome && outcome.status !== 'returned')) return outcome;
  return failures.values().next().value?.first ?? outcome;
}

export function reasonToRollBack(lifetime: Lifetime): Cancelled | Failure | undefined {
  const outcome = outcomeOf(lifetime);
  return outcome?.status === 'returned' ? undefined : outcome;
}

export function failureOf(lifetime: Lifetime): Failure | undefined {
  const outcome = outcomeOf(lifetime);
  return outcome?.status === 'failed' ? outcome : undefined;
}

/** Says how it went. Success never replaces a reason to roll back, and neither does a later reason. */
export function decide(lifetime: Judged, outcome: Ending): void {
  if (outcome.status === 'returned') return void (lifetime.outcome ??= DONE);
  lifetime.outcome = reasonToRollBack(lifetime) ?? outcome;
}

/** Takes back a success. */
export function overrule(lifetime: Judged, reason: unknown): void {
  if (outcomeOf(lifetime) !== DONE) return;
  lifetime.outcome = new Overruled(reason);
  lifetime.closing?.worsen();
}

/** What to tell a caller who expects a success, if an `onExit` rolled back for want of it. */
export function rollbackOf({ outcome }: Lifetime): Cancelled | undefined {
  return outcome instanceof Overruled && outcome.hasRolledBack ? outcome : undefined;
}

/** What an `onExit` sees. */
export function showOutcome(lifetime: Lifetime, outcome = outcomeOf(lifetime)): Outcome {
  if (outcome?.status === 'returned') return { ok: true };
  if (outcome instanceof Overruled) outcome.hasRolledBack = true;
  else if (outcome) onRollback.get(outcome)?.();
  return { ok: false, error: outcome ? outcome.error : lifetime.cancellation?.reason };
}

/** Adds to what the close will throw. */
export function record(lifetime: Judged, failure: Failure): void {
  const failures = (lifetime.failures ??= new Set());
  // What was shared with this lifetime has now come by way of a throw as well.
  if (failure.ofCleanups) failures.delete(failure.ofCleanups);
  failures.add(failure);
  lifetime.closing?.worsen();
  // A job whose function has ended is about to close it.
  if (lifetime.isOpen && lifetime.job?.isRunning !== false) explainIfLeftOpen(lifetime);
}

/** The same, with a way to take it back, wherever it may have been moved. */
export function recordForNow(lifetime: Lifetime, failure: Failure): () => void {
  record(lifetime, failure);
  const { failures } = lifetime;
  let isFinal = false;
  onRollback.set(failure, () => {
    // Whoever expects a success must then hear why there was none.
    isFinal ||= lifetime.outcome === DONE;
    if (isFinal) failures?.add(failure);
  });
  return () => {
    if (!isFinal) failures?.delete(failure);
    if (!lifetime.failures?.size) stopExplaining(lifetime);
  };
}

/** Hands over the failures so far. They still count against the outcome. */
export function takeFailures(lifetime: Judged): Failure | undefined {
  const { failures } = lifetime;
  if (!failures?.size) return undefined;
  stopExplaining(lifetime);
  lifetime.outcome = outcomeOf(lifetime);
  lifetime.failures = undefined;
  return Failure.all(Array.from(failures));
}

export function moveOutcome(from: Judged, heir: Judged): void {
  heir.outcome = from.outcome;
  heir.failures = from.failures;
  from.failures = undefined;
  stopExplaining(from);
  if (heir.failures?.size) explainIfLeftOpen(heir);
}
