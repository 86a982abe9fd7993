import { isThenable } from '../errors/checks.js';
import { plain, shorten } from '../errors/text.js';
import type { Lifetime } from './lifetime.js';
import type { ErrorHandler } from './types.js';

/** Hands an error that has no caller to the nearest handler, or else the console. Never throws. */
export function report(
  source: Lifetime,
  error: unknown,
  handler: ErrorHandler | undefined = source.settings.onError,
): void {
  if (!handler) return print(source, error);
  guard(
    () => handler(error, { name: source.name, path: source.path }),
    (handlerError) => {
      print(source, error);
      console.error('[tenure] So did its onError handler:', handlerError);
    },
  );
}

export function print(source: Lifetime, error: unknown): void {
  console.error('[tenure] %s failed:', plain(shorten(source.path)), error);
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
