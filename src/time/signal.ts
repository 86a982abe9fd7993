import { checkOptions, checkSignal } from '../errors/checks.js';
import type { Stop } from './timer.js';

/** Lets a caller end a wait. A `Scope` can be passed as it is. */
export interface SignalOptions {
  /** When it aborts, the wait rejects with its reason. */
  readonly signal?: AbortSignal | undefined;
}

/** Anything with a signal will do, such as a request or a test's context, whatever else it has. */
export function signalOf(options: SignalOptions | undefined): AbortSignal | undefined {
  const signal = options?.signal;
  if (signal === undefined) checkOptions(options, { signal: checkSignal });
  else checkSignal('signal', signal);
  return signal;
}

type Follower = (reason: unknown) => void;

const followersOf = new WeakMap<AbortSignal, Set<Follower>>();

/**
 * Calls `follower` when a signal that has not yet aborted does. All followers share one listener:
 * Node warns above ten, and removes listeners in linear time.
 */
export function onAbort(signal: AbortSignal, follower: Follower): Stop {
  const followers = followersOf.get(signal) ?? new Set();
  if (followers.size === 0) {
    followersOf.set(signal, followers);
    signal.addEventListener('abort', dispatch);
  }
  followers.add(follower);
  return () => {
    if (followers.delete(follower) && followers.size === 0) {
      signal.removeEventListener('abort', dispatch);
    }
  };
}

function dispatch(this: AbortSignal): void {
  const followers = followersOf.get(this) as Set<Follower>;
  this.removeEventListener('abort', dispatch);
  for (const follower of followers) {
    followers.delete(follower);
    follower(this.reason);
  }
}

/** Waits for the callback that `subscribe` is given, or rejects when `signal` aborts. */
export function waitFor(
  subscribe: (done: () => void) => Stop,
  signal: AbortSignal | undefined,
): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) return reject(signal.reason);
    const unsubscribe = subscribe(() => {
      unfollow?.();
      resolve();
    });
    const unfollow =
      signal &&
      onAbort(signal, (reason) => {
        unsubscribe();
        reject(reason);
      });
  });
}
