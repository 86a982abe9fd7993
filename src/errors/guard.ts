import { isThenable } from './checks.js';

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
