// What the library says on the console.

import { errorsOf, isSuppression } from './combine.js';
import { peek } from './peek.js';
import { plain, shorten, summarize } from './text.js';

export function notice(text: string): void {
  console.error(`[tenure] ${text}`);
}

const MOST_SUBJECTS = 8;

/** Keeps a notice that may be due for every request from flooding the console. */
export class Ration {
  readonly #period: number;
  readonly #subjects = new Set<string>();
  #renewsAt = 0;

  /** @param period - Milliseconds after which it starts afresh. */
  constructor(period = Infinity) {
    this.#period = period;
  }

  /** Whether there is room for a notice about this: one for each subject, and only a few in all. */
  allows(subject: string): boolean {
    if (Date.now() >= this.#renewsAt) {
      this.#renewsAt = Date.now() + this.#period;
      this.#subjects.clear();
    }
    return this.#subjects.size < MOST_SUBJECTS && !this.#subjects.has(subject);
  }

  /** The same, and it takes that room. */
  take(subject: string): boolean {
    return this.allows(subject) && Boolean(this.#subjects.add(subject));
  }
}

const advice = /* @__PURE__ */ new Ration();

/** A notice about a mistake in the program. */
export function advise(subject: string, text: string): void {
  if (advice.take(subject)) notice(text);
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
