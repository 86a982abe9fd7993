import { DeadlockError, TimeoutError, withCode } from '../../errors/classes.js';
import { plain, shorten, summarize } from '../../errors/text.js';
import { BridgeError } from '../error.js';
import { TIMEOUT_VARIABLE, type Launch } from './settings.js';

const RECOVERY = 'The next call starts a new worker.';
const OUT_OF_MEMORY = 'ERR_WORKER_OUT_OF_MEMORY';

export function deathError(key: string, hasStarted: boolean, cause: unknown): Error {
  const when = `${hasStarted ? 'during' : 'before'} "${plain(key)}"`;
  const message = `The worker died ${when}: ${shorten(summarize(cause))}`;
  return new BridgeError('TENURE_WORKER_DIED', message, { cause });
}

export function exitError(exitCode: number): Error {
  return Object.assign(new Error(`It called process.exit(${exitCode}).`), { exitCode });
}

/** Once the worker's own code runs, only the heap limit ends it with no exit event. */
export function silentEndError(hasStarted: boolean): Error {
  return hasStarted
    ? withCode(new Error('It reached its memory limit: JS heap out of memory.'), OUT_OF_MEMORY)
    : new Error('It ended as it started: a preload called process.exit, or its heap is too small.');
}

export function callTimeoutError(
  key: string,
  timeout: number,
  started: boolean,
  { isTimeoutDefault }: Launch,
): Error {
  const cause = started
    ? 'It had started. It may be in a busy loop, or waiting for the blocked thread, as a request ' +
      "to the caller's own server does."
    : 'It had not started: the worker is busy with something else, perhaps a loop.';
  const cure = isTimeoutDefault ? ` If it is only slow, raise ${TIMEOUT_VARIABLE}.` : '';
  return timeoutError(
    `"${plain(key)}" did not return within ${timeout} ms. ${cause}${cure} ${RECOVERY}`,
    started,
  );
}

export function loadTimeoutError(key: string, { url, startTimeout }: Launch): Error {
  return timeoutError(
    `"${plain(key)}" had not started: ${shorten(url)} did not load within ${startTimeout} ms. ` +
      RECOVERY,
    false,
  );
}

export function unresponsiveError(closeTimeout: number, started: boolean): Error {
  return timeoutError(
    `The worker did not respond for ${closeTimeout} ms while the bridge was closing, and was ` +
      'terminated. Its handles may not all have been released.',
    started,
  );
}

function timeoutError(message: string, started: boolean): Error {
  return Object.assign(new TimeoutError(message), { started });
}

export function asyncCallbackError(key: string): Error {
  return new DeadlockError(
    `A callback of "${plain(key)}" returned a promise, which cannot settle while its thread is ` +
      'blocked. Make the callback synchronous; it may call the bridge.',
  );
}

export function recursionError(key: string, deepest: number): Error {
  return new RangeError(
    `Calls of "${plain(key)}" and its callbacks are nested more than ${deepest} deep.`,
  );
}
