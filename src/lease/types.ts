import type { RetryPolicy } from '../time/backoff.js';
import type { ErrorHandler } from '../types.js';

/** The options that {@link AsyncLazy}, {@link LazyMap} and {@link Pool} have in common. */
export interface LeaseOptions<T = unknown> {
  /** Its name in paths, trees and messages. Default: the function's name. */
  readonly name?: string | undefined;
  /** Milliseconds allowed for each try at opening a value. */
  readonly timeout?: number | undefined;
  /** When to try again before the callers are told of a failure. */
  readonly retry?: RetryPolicy | undefined;
  /** Receives errors that have no caller. Default: the owner's handler, else `console.error`. */
  readonly onError?: ErrorHandler | undefined;
  /** Milliseconds allowed for each single wait of a value's release. Default: the owner's. */
  readonly closeTimeout?: number | undefined;
  /** Milliseconds after which a value that nobody uses is released. */
  readonly idleTimeout?: number | undefined;
  /** Milliseconds from its opening until a value goes out of use, or a function that gives them. */
  readonly maxAge?: number | ((value: T) => number) | undefined;
}

/** Options of a {@link Pool}. */
export interface PoolOptions<T = unknown> extends LeaseOptions<T> {
  /** The most values there may be, counting those that are opening or closing. Default: 10. */
  readonly max?: number | undefined;
  /** How many values to open ahead of need, and to keep however idle. Default: 0. */
  readonly min?: number | undefined;
  /** Asked before an idle value is lent. One that it refuses, or throws for, is released. */
  readonly validate?: ((value: T) => boolean | PromiseLike<boolean>) | undefined;
  /** Milliseconds that a borrower waits before a `TimeoutError` names the holders. Default: 30,000. */
  readonly waitTimeout?: number | undefined;
  /** How many borrowers may wait while it is full. The next gets `TENURE_FULL` at once. Default: no limit. */
  readonly maxWaiting?: number | undefined;
}

/** Options of a {@link LazyMap}. */
export interface LazyMapOptions<T = unknown> extends LeaseOptions<T> {
  /** The most values there may be, counting those that are opening or closing. Default: no limit. */
  readonly max?: number | undefined;
  /** Milliseconds that a borrower waits for room before a `TimeoutError`. Default: 30,000. */
  readonly waitTimeout?: number | undefined;
  /** How many borrowers may wait for room. The next gets `TENURE_FULL` at once. Default: no limit. */
  readonly maxWaiting?: number | undefined;
  /**
   * Milliseconds from its opening until a use of a value opens its successor in the background, or a
   * function that gives them. The value serves until that is there, or until its `maxAge`.
   */
  readonly refreshAfter?: number | ((value: T) => number) | undefined;
}

/** Options of a {@link Semaphore}. */
export interface SemaphoreOptions {
  /** Its name in messages. Default: `'semaphore'`. */
  readonly name?: string | undefined;
  /** Milliseconds that a borrower waits before a `TimeoutError` names the holders. Default: 30,000. */
  readonly waitTimeout?: number | undefined;
  /** How many borrowers may wait for a permit. The next gets `TENURE_FULL` at once. Default: no limit. */
  readonly maxWaiting?: number | undefined;
}

/** How a {@link Pool}, a {@link LazyMap} or a {@link Semaphore} stands at one moment. */
export interface LeaseStats {
  /** How many values have opened, and are not being released. Of a semaphore: its permits. */
  readonly open: number;
  /** How many of those have a holder. */
  readonly leased: number;
  /** How many borrowers wait for a value. */
  readonly waiting: number;
}
