import { isObject, isThenable } from '../errors/checks.js';
import { plain, shorten } from '../errors/text.js';
import type { Lifetime } from './lifetime.js';
import type { ErrorHandler } from './types.js';

const printed = new WeakSet<object>();

/** Whether an error is on the console already. */
export function wasPrinted(error: unknown): boolean {
  return isObject(error) && printed.has(error);
}

/** Hands an error that has no caller to the nearest handler, or else the console. Never throws. */
export function report(
  source: Lifetime,
  error: unknown,
  handler: ErrorHandler | undefined = source.settings.onError,
): void {
  const { name, path } = source;
  const print = (): void => {
    if (isObject(error)) printed.add(error);
    console.error('[tenure] %s failed:', plain(shorten(path)), error);
  };
  if (!handler) return print();
  guard(
    () => handler(error, { name, path }),
    (handlerError) => {
      print();
      console.error('[tenure] So did its onError handler:', handlerError);
    },
  );
}

/** Calls a user's listener without waiting for it, and passes on whatever it throws or rejects with. */
export function guard(listener: () => unknown, onError: (error: unknown) => void): void {
  try {
    const result = listener();
    if (isThenable(result)) result.then(undefined, onError);
  } catch (error) {
    onError(error);
  }
}
