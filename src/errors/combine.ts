import { defineHidden, nameClass } from './classes.js';
import { list, summarize } from './text.js';

interface Suppression {
  error: unknown;
  suppressed: unknown;
}

/** Stands in for the built-in class on engines that lack it. */
class PortableSuppressedError extends Error {
  constructor(error: unknown, suppressed: unknown, message?: string) {
    super(message);
    defineHidden(this, 'error', error);
    defineHidden(this, 'suppressed', suppressed);
  }

  static {
    nameClass(this, 'SuppressedError');
  }
}

export function suppress(error: unknown, suppressed: unknown, message: string): Error {
  const type = typeof SuppressedError === 'function' ? SuppressedError : PortableSuppressedError;
  return new type(error, suppressed, message);
}

/** Goes by shape, since compilers that lower `using` each bring a class of their own. */
export function isSuppression(value: unknown): value is Suppression {
  return (
    typeof value === 'object' &&
    value !== null &&
    (value as Error).name === 'SuppressedError' &&
    'error' in value &&
    'suppressed' in value
  );
}

/**
 * Lists the errors in a `SuppressedError` chain, oldest first and each once. Anything else comes
 * back as a list of one.
 *
 * @example
 * ```ts
 * try {
 *   await scope.disposeAsync();
 * } catch (error) {
 *   for (const each of errorsOf(error)) console.error(each);
 * }
 * ```
 */
export function errorsOf(error: unknown): unknown[] {
  const seen = new Set<unknown>();
  const errors: unknown[] = [];
  const pending = [error];
  while (pending.length > 0) {
    const next = pending.pop();
    if (seen.has(next)) continue;
    seen.add(next);
    if (isSuppression(next)) pending.push(next.error, next.suppressed);
    else errors.push(next);
  }
  return errors;
}

/** Makes one throwable of one or more errors, oldest first: the error itself, or a chain. */
export function combine(errors: readonly unknown[]): unknown {
  if (errors.length === 1) return errors[0];
  const seen = new Set<unknown>();
  const summaries: string[] = [];
  let chain: unknown;

  const append = (link: unknown, members: readonly unknown[]): void => {
    const isFirst = seen.size === 0;
    for (const member of members) {
      seen.add(member);
      summaries.push(summarize(member));
    }
    chain = isFirst ? link : suppress(link, chain, `${seen.size} errors: ${list(summaries, '; ')}`);
  };

  for (const error of errors) {
    const members = errorsOf(error);
    const unseen = members.filter((member) => !seen.has(member));
    // A chain that someone else threw stays whole, unless that would repeat an error.
    if (unseen.length === members.length) append(error, members);
    else for (const member of unseen) append(member, [member]);
  }
  return chain;
}
