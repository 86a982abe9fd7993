import { errorsOf } from '../../errors/combine.js';
import { print, printError, Ration } from '../../errors/console.js';
import { guard } from '../../errors/guard.js';
import { printablePath, summarize } from '../../errors/text.js';
import { NOTICE_AFTER } from '../../time/timer.js';
import { noteReport } from '../explain/losses.js';
import { tracking } from '../explain/origins.js';
import type { Lifetime } from '../tree/lifetime.js';

/** Hands an error that has no caller to the nearest handler, or else the console. Never throws. */
export function report(source: Lifetime, error: unknown, handler = source.onError): void {
  const path = source.path;
  const origin = tracking.log?.originOf(source)?.origin;
  noteReport(error);
  if (!handler) return print(path, error, origin);
  guard(
    () => handler(error, { name: source.name, path, ...(origin && { origin }) }),
    (handlerError) => {
      print(path, error, origin);
      printError(handlerError, 'So did its onError handler:');
    },
  );
}

const retried = /* @__PURE__ */ new Ration(NOTICE_AFTER);

/**
 * Prints an error that a policy keeps consuming. An outage makes many at once, so only a few.
 *
 * @returns Whether the console shows it now, or one that reads the same.
 */
export function printRetried(source: Lifetime, error: unknown): boolean {
  const path = printablePath(source);
  const fails = source.kind === 'resource' ? 'fails to open' : 'fails';
  const subject = `${path}: ${errorsOf(error).map(summarize).join()}`;
  if (retried.take(subject)) printError(error, `%s still ${fails}, and is being retried:`, path);
  return retried.has(subject);
}
