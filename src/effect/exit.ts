import * as Cause from 'effect/Cause';
import * as Exit from 'effect/Exit';
import { isObject } from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
import { combine, errorsOf } from '../errors/combine.js';
import type { Outcome } from '../index.js';

/** Errors that came out of Effect as defects, so that they go back in as defects. */
const defects = new WeakSet<object>();

/** Every failure and defect in a cause, by identity. An interruption is neither. */
function errorsIn(cause: Cause.Cause<unknown>): unknown[] {
  return cause.reasons.flatMap((reason) => {
    if (Cause.isInterruptReason(reason)) return [];
    if (Cause.isFailReason(reason)) {
      defects.delete(reason.error as object);
      return [reason.error];
    }
    if (isObject(reason.defect)) defects.add(reason.defect);
    return [reason.defect];
  });
}

/** What a failed exit throws: its errors, or `interruption` if it has none. */
export function toThrown(cause: Cause.Cause<unknown>, interruption?: unknown): unknown {
  const errors = errorsIn(cause);
  if (errors.length > 0) return combine(errors);
  return interruption === undefined
    ? new CancelledError('The effect was interrupted.')
    : interruption;
}

/** A cause with one reason for each error in a chain. */
export function toCause(thrown: unknown, as: 'failure' | 'defect'): Cause.Cause<unknown> {
  return Cause.fromReasons(
    errorsOf(thrown).map((error) => {
      if (as === 'defect' || defects.has(error as object)) return Cause.makeDieReason(error);
      return error instanceof CancelledError
        ? Cause.makeInterruptReason()
        : Cause.makeFailReason(error);
    }),
  );
}

/** A scope that was cancelled, or closed without a commit, counts as interrupted. */
export function toExit(outcome: Outcome, signal: AbortSignal): Exit.Exit<void, unknown> {
  if (outcome.ok) return Exit.void;
  const { error } = outcome;
  // Every close aborts the signal, so an `AbortError` counts only if it leads to this very reason.
  const { cause } = Object(error) as Partial<Error>;
  if (error === signal.reason || cause === signal.reason) return Exit.interrupt();
  return Exit.failCause(toCause(error, 'failure'));
}
