import * as Cause from 'effect/Cause';
import * as Exit from 'effect/Exit';
import { isObject } from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
import { combine, errorsOf } from '../errors/combine.js';
import type { Outcome } from '../index.js';
import { Failure, type Ending } from '../kernel/index.js';
import { border } from './border.js';

/** Every failure and defect in a cause, by identity. An interruption is neither. */
function errorsIn(cause: Cause.Cause<unknown>): unknown[] {
  const { kinds } = border();
  return cause.reasons.flatMap((reason) => {
    if (Cause.isInterruptReason(reason)) return [];
    if (Cause.isFailReason(reason)) {
      kinds.delete(reason.error as object);
      return [reason.error];
    }
    if (isObject(reason.defect)) kinds.set(reason.defect, 'defect');
    return [reason.defect];
  });
}

/** What a failed exit throws: its errors, or `interruption` if it has none. */
export function toThrown(cause: Cause.Cause<unknown>, interruption?: unknown): unknown {
  const errors = errorsIn(cause);
  if (errors.length > 0) return combine(errors);
  if (interruption !== undefined) return interruption;
  const error = new CancelledError('The effect was interrupted.');
  border().kinds.set(error, 'interruption');
  return error;
}

/** A cause with one reason for each error in a chain. */
function toCause(thrown: unknown, as: 'failure' | 'defect' | 'cancellation'): Cause.Cause<unknown> {
  return Cause.fromReasons(
    errorsOf(thrown).map((error) => {
      const kind = border().kinds.get(error as object);
      if (as === 'defect' || kind === 'defect') return Cause.makeDieReason(error);
      return kind === 'interruption' || (as === 'cancellation' && isCancellation(error))
        ? Cause.makeInterruptReason()
        : Cause.makeFailReason(error);
    }),
  );
}

/** Goes by the code, which holds across copies of the library. */
function isCancellation(error: unknown): boolean {
  return isObject(error) && 'code' in error && error.code === 'TENURE_CANCELLED';
}

/** The cause of an opening or a close that did not succeed. A failure stays one, on either side. */
export function causeOf(
  ending: Exclude<Ending, { status: 'returned' }>,
  as: 'failure' | 'defect',
): Cause.Cause<unknown> {
  if (ending.status === 'cancelled') return toCause(ending.error, 'cancellation');
  // A cause holds the errors one by one, so each must carry the judgement back to a `fromEffect`.
  const { sources } = ending;
  const ofCleanups = new Set(ending.ofCleanups?.errors.flatMap(errorsOf));
  for (const error of errorsOf(ending.error)) {
    Failure.of(error, sources.get(error), ofCleanups.has(error)).toThrow();
  }
  return toCause(ending.error, as);
}

/** A scope that was cancelled, or closed without a commit, counts as interrupted. */
export function toExit(outcome: Outcome, signal: AbortSignal): Exit.Exit<void, unknown> {
  if (outcome.ok) return Exit.void;
  const { error } = outcome;
  // Every close aborts the signal, so an `AbortError` counts only if it leads to this very reason.
  const { cause } = Object(error) as Partial<Error>;
  if (error === signal.reason || cause === signal.reason) return Exit.interrupt();
  return Exit.failCause(toCause(error, 'cancellation'));
}
