import { isThenable } from '../../errors/checks.js';
import { errorsOf, isSuppression } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import { plain, shorten, summarize } from '../../errors/text.js';
import { NOTICE_AFTER } from '../../time/timer.js';
import type { ErrorHandler } from '../../types.js';
import { tracking } from '../explain/origins.js';
import type { Lifetime } from '../tree/lifetime.js';
import { pathOf, printablePath } from '../tree/path.js';

/** The nearest `onError`: that of a parent, or of the scope that its root was passed to `use` in. */
export function handlerOf(source: Lifetime): ErrorHandler | undefined {
  let above: Lifetime | undefined = source;
  while (above && !above.settings.onError) above = above.owner;
  return above?.settings.onError;
}

/** Hands an error that has no caller to the nearest handler, or else the console. Never throws. */
export function report(source: Lifetime, error: unknown, handler = handlerOf(source)): void {
  const path = pathOf(source);
  const origin = tracking.registrar?.birthOf(source)?.origin;
  if (!handler) return print(path, error, origin);
  guard(
    () => handler(error, { name: source.name, path, ...(origin && { origin }) }),
    (handlerError) => {
      print(path, error, origin);
      console.error('[tenure] So did its onError handler:', ...printable(handlerError));
    },
  );
}

export function print(path: string, error: unknown, origin?: string): void {
  const source = plain(shorten(path) + (origin ? `, started at ${origin},` : ''));
  printAfter('[tenure] %s failed:', source, error);
}

const MOST_RETRY_NOTICES = 8;
let recent: { readonly until: number; readonly paths: Set<string> } | undefined;

/** Prints an error that a policy keeps consuming. An outage makes many at once, so only a few. */
export function printRetried(source: Lifetime, error: unknown): void {
  const now = Date.now();
  if (!recent || now >= recent.until) recent = { until: now + NOTICE_AFTER, paths: new Set() };
  const path = printablePath(source);
  if (recent.paths.has(path) || recent.paths.size >= MOST_RETRY_NOTICES) return;
  recent.paths.add(path);
  printAfter('[tenure] %s still fails to open, and is being retried:', path, error);
}

function printAfter(format: string, source: string, error: unknown): void {
  try {
    console.error(format, source, ...printable(error));
  } catch {
    console.error(format, source, summarize(error));
  }
}

/** Consoles show a `cause`, but not the members of a `SuppressedError`, there or anywhere. */
function printable(error: unknown): unknown[] {
  const errors = new Set(errorsOf(error));
  const causes = new Set(errors);
  for (const each of causes) {
    const cause = peek(each, 'cause');
    for (const member of errorsOf(cause)) {
      causes.add(member);
      if (isSuppression(cause)) errors.add(member);
    }
  }
  return [...errors].flatMap((each, index) => (index === 0 ? [each] : ['\n[tenure] And:', each]));
}

/**
 * Calls a user's listener without waiting for it, and passes on whatever it throws or rejects with.
 */
export function guard(listener: () => unknown, onError: (error: unknown) => void): void {
  try {
    const result = listener();
    if (isThenable(result)) result.then(undefined, onError);
  } catch (error) {
    onError(error);
  }
}
