import { checkOptions, checkSignal } from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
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

/** Those who follow one signal. */
class Followers extends Set<Follower> {
  readonly dispatch: () => void;

  constructor(signal: AbortSignal) {
    super();
    // Not every signal gives its listeners a `this`, or an event with a target.
    this.dispatch = () => {
      signal.removeEventListener('abort', this.dispatch);
      for (const follower of this) {
        this.delete(follower);
        follower(reasonOf(signal));
      }
    };
  }
}

const followersOf = new WeakMap<AbortSignal, Followers>();

/**
 * Calls `follower` when a signal that has not yet aborted does. All followers share one listener:
 * Node warns above ten, and removes listeners in linear time.
 */
export function onAbort(signal: AbortSignal, follower: Follower): Stop {
  const followers = followersOf.get(signal) ?? new Followers(signal);
  if (followers.size === 0) {
    followersOf.set(signal, followers);
    signal.addEventListener('abort', followers.dispatch);
  }
  followers.add(follower);
  return () => {
    if (followers.delete(follower) && followers.size === 0) {
      signal.removeEventListener('abort', followers.dispatch);
    }
  };
}

const madeReasons = new WeakMap<object, Error>();

/** Why a caller's signal has aborted, or a scope was cancelled. The older polyfills do not say. */
export function reasonOf(stopped: { readonly reason: unknown }): unknown {
  if (stopped.reason !== undefined) return stopped.reason;
  if (!madeReasons.has(stopped))
    madeReasons.set(stopped, new CancelledError('The signal aborted.'));
  return madeReasons.get(stopped);
}

/** Waits for the callback that `subscribe` is given, or rejects when `signal` aborts. */
export function waitFor(
  subscribe: (done: () => void) => Stop,
  signal: AbortSignal | undefined,
): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) return reject(reasonOf(signal));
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
