// Errors in the form in which vitest's reporters show all of them, and where each came from.

import { isObject } from '../errors/checks.js';
import { errorsOf, isSuppression } from '../errors/combine.js';
import { list, plain, shorten, summarize } from '../errors/text.js';
import { copyOf, setField } from './copy.js';

/**
 * An error, and those in it that a reporter would not show: the members of a chain or an aggregate,
 * at any depth of causes. It goes by shape, so that it also reads what vitest has serialized.
 */
export function unfold(error: unknown): unknown[] {
  const shown = new Set<unknown>();
  const seen = new Set<unknown>();
  const visit = (each: unknown, isCause = false): void => {
    if (!isCause && !isSuppression(each)) shown.add(each);
    if (!isObject(each) || seen.has(each)) return;
    seen.add(each);
    for (const member of membersOf(each)) visit(member);
    visit((each as Error).cause, true);
  };
  visit(error);
  return shown.size > 0 ? [...shown] : [error];
}

function membersOf(error: object): unknown[] {
  if (isSuppression(error)) return errorsOf(error);
  const { name, errors } = error as Partial<AggregateError>;
  return name === 'AggregateError' && Array.isArray(errors) ? errors : [];
}

/**
 * A copy of an error, since vitest writes to the ones that it is given. The path joins the
 * name, as Node's codes do: every reporter shows that, and it leaves the message to a retry's `condition`.
 */
export function forReporter(error: unknown, path?: string): unknown {
  const copy = isObject(error)
    ? copyOf(error)
    : Object.assign(new Error(String(error)), { stack: undefined });
  if (path === undefined) return copy;
  const { name = 'Error', stack } = copy as Partial<Error>;
  const head = `${summarize(name)} [${plain(shorten(path))}]`;
  setField(copy, 'name', head);
  if (typeof stack === 'string') setField(copy, 'stack', head + afterName(stack));
  return copy;
}

/** A stack without the name that it begins with. One that has none starts on a new line. */
function afterName(stack: string): string {
  return stack.replace(/^(?:\w+(?=:|\n| \[))?/, (name) => (name ? '' : '\n'));
}

/** Copies of what a reporter would not show of an error that vitest has recorded among `others`. */
export function hiddenIn(recorded: unknown, others: readonly Partial<Error>[]): unknown[] {
  // What the adapter threw itself came apart before that, and is among the others.
  const isListed = (error: unknown): boolean => {
    const { stack } = Object(error) as Partial<Error>;
    if (typeof stack !== 'string') return false;
    return others.some(
      (other) => other.stack === stack || other.stack?.endsWith(`]${afterName(stack)}`),
    );
  };
  return unfold(recorded)
    .filter((each) => each !== recorded && !isListed(each))
    .map((each) => forReporter(each));
}

/** Vitest lists the members of an `AggregateError` one by one, each with its own stack and diff. */
export function toThrowable(errors: readonly unknown[]): unknown {
  if (errors.length === 1) return errors[0];
  return new AggregateError(errors, list(errors.map(summarize), '; '));
}

export function throwAny(errors: readonly unknown[]): void {
  if (errors.length > 0) throw toThrowable(errors);
}
