import { defineHidden, nameClass } from './classes.js';
import { peek } from './peek.js';
import { list, MOST_LISTED, summarize } from './text.js';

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
  return Object.defineProperty(new type(error, suppressed, message), 'errors', ERRORS);
}

/**
 * Loggers follow `errors`, as on an `AggregateError`. It is listed on first read, since a list for
 * every link of a chain would take quadratic time.
 */
const ERRORS: PropertyDescriptor & ThisType<object> = {
  configurable: true,
  get() {
    const errors = errorsOf(this);
    Reflect.set(this, 'errors', errors);
    return errors;
  },
  set(value: unknown) {
    Reflect.defineProperty(this, 'errors', { value, writable: true, configurable: true });
  },
};

/** Goes by shape, since compilers that lower `using` each bring a class of their own. */
export function isSuppression(value: unknown): value is Suppression {
  return (
    typeof value === 'object' &&
    value !== null &&
    peek(value, 'name') === 'SuppressedError' &&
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

/** The errors in a chain, and what its message says of the first few. */
interface Contents {
  members: Set<unknown>;
  readonly summaries: string[];
}

// A chain passes its contents on to the one that extends it, so a deep one is built in linear time.
const contents = new WeakMap<object, Contents>();

function takeContents(error: unknown): Contents {
  const known = contents.get(error as object);
  contents.delete(error as object);
  if (known) return known;
  const members = errorsOf(error);
  return { members: new Set(members), summaries: members.slice(0, MOST_LISTED).map(summarize) };
}

/** Makes one throwable of one or more errors, oldest first: the error itself, or a chain. */
export function combine(errors: readonly unknown[]): unknown {
  if (errors.length === 1) return errors[0];
  const all: Contents = { members: new Set(), summaries: [] };
  let chain: unknown;

  const append = (link: unknown): void => {
    const { members, summaries } = takeContents(link);
    const isFirst = all.members.size === 0;
    const [few, many] =
      members.size < all.members.size ? [members, all.members] : [all.members, members];
    // A chain that someone else threw stays whole, unless that would repeat an error.
    if ([...few].some((member) => many.has(member))) {
      for (const member of errorsOf(link)) if (!all.members.has(member)) append(member);
      return;
    }
    for (const member of few) many.add(member);
    all.members = many;
    all.summaries.push(...summaries.slice(0, MOST_LISTED - all.summaries.length));
    const message = `${many.size} errors: ${list(all.summaries, '; ', many.size)}`;
    chain = isFirst ? link : suppress(link, chain, message);
  };

  for (const error of errors) append(error);
  if (isSuppression(chain)) contents.set(chain, all);
  return chain;
}
