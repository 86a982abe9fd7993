import { errorsOf } from '../../errors/combine.js';
import { print, printError, Ration } from '../../errors/console.js';
import { guard } from '../../errors/guard.js';
import { peek } from '../../errors/peek.js';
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
let lastRetried: string | undefined;

/**
 * Prints an error that a policy keeps consuming. An outage makes many at once, so only a few.
 *
 * @returns Whether it was printed, or reads the same as the last that was.
 */
export function printRetried(source: Lifetime, error: unknown): boolean {
  const path = printablePath(source);
  const fails = source.kind === 'resource' ? 'fails to open' : 'fails';
  const withCauses = errorsOf(error).flatMap((each) => [each, peek(each, 'cause')]);
  const text = [path, ...withCauses].map(summarize).join();
  if (!retried.take(path)) return text === lastRetried;
  lastRetried = text;
  printError(error, `%s still ${fails}, and is being retried:`, path);
  return true;
}
