// What the library says on the console.

import { errorsOf, isSuppression } from './combine.js';
import { peek } from './peek.js';
import { plain, shorten, summarize } from './text.js';

export function notice(text: string): void {
  console.error(`[tenure] ${text}`);
}

const MOST_ADVICE = 8;
const advised = new Set<string>();

/** A notice about a mistake in the program, which may be made again for every request. */
export function advise(subject: string, text: string): void {
  if (advised.size >= MOST_ADVICE || advised.has(subject)) return;
  advised.add(subject);
  notice(text);
}

/** Prints the failure of the work that has this path. */
export function print(path: string, error: unknown, origin?: string): void {
  const source = plain(shorten(path) + (origin ? `, started at ${origin},` : ''));
  printError(error, '%s failed:', source);
}

/** Prints an error in full, after a line. Names go in `values`, since they may hold a `%`. */
export function printError(error: unknown, format: string, ...values: string[]): void {
  try {
    console.error(`[tenure] ${format}`, ...values, ...printable(error));
  } catch {
    console.error(`[tenure] ${format}`, ...values, summarize(error));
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
