// Tells a cancellation that comes back as an error from a real failure.

import { isObject, isThenable, mismatch } from '../../errors/checks.js';
import { errorsOf } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import type { Lifetime } from '../tree/lifetime.js';
import { cancelled, Failure, type Cancelled } from './ending.js';
import { report } from './report.js';

/**
 * Whether a rejection is merely an abort for `reason` coming back.
 *
 * @param since - The serial of the lifetime that it is judged for.
 * @param isAlso - Asked about each error in it that is no known form of one.
 */
export function isEchoOf(
  reason: unknown,
  rejection: unknown,
  since?: number,
  isAlso?: (error: unknown) => boolean,
): boolean {
  if (Object.is(rejection, reason)) return true;
  if (Failure.behind(rejection, since)) return false;
  return errorsOf(rejection).every((error) => {
    if (Object.is(error, reason)) return true;
    return !Failure.behind(error, since) && (isAbortFor(reason, error) || isAlso?.(error));
  });
}

function isAbortFor(reason: unknown, error: unknown): boolean {
  if (!isObject(error)) return false;
  const isAxios = peek(error, 'code') === 'ERR_CANCELED';
  // Axios keeps the reason only on the request's signal.
  const why =
    (isAxios ? peek(error, 'config', 'signal', 'reason') : undefined) ?? peek(error, 'cause');
  if (why === reason || quotes(error, reason)) return true;
  return (isAxios || peek(error, 'name') === 'AbortError') && peek(why, 'name') !== 'TimeoutError';
}

/**
 * As the MCP SDK's errors do. A reason with no message would be found in too many, and an error that
 * holds others may quote one of them and still stand for a failure.
 */
function quotes(error: object, reason: unknown): boolean {
  try {
    if (!(reason instanceof Error && reason.message)) return false;
    const { message, cause, errors } = error as Record<string, unknown>;
    if (Array.isArray(errors) || cause !== undefined) return false;
    return typeof message === 'string' && message.includes(String(reason));
  } catch {
    return false;
  }
}

/**
 * The ending of work that has thrown, if that is its cancellation coming back. The caller gets the
 * reason in place of a driver's own word for it, which only `isCancellation` knows for what it is.
 */
export function asCancellation(work: Lifetime, rejection: unknown): Cancelled | undefined {
  const { cancellation, serial } = work;
  if (!cancellation) return undefined;
  const { reason } = cancellation;
  if (isEchoOf(reason, rejection, serial)) return cancelled(rejection);
  const isCancellation = work.nearest('isCancellation');
  const ask = (error: unknown): boolean => {
    try {
      const answer = isCancellation?.(error);
      if (isThenable(answer))
        throw mismatch('The result of isCancellation', 'true or false', answer);
      return Boolean(answer);
    } catch (ownError) {
      report(work, ownError);
      return false;
    }
  };
  return isCancellation && isEchoOf(reason, rejection, serial, ask) ? cancelled(reason) : undefined;
}
