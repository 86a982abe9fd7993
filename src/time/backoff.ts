import { checkCount, checkDuration, checkNumber, checkOptions } from '../errors/checks.js';

/** Decides whether and when to try again. `retry` and `restart` take one. */
export interface RetryPolicy {
  /**
   * Begins one run of retries, with a state of its own. The function it returns is given each
   * failure, and answers with the milliseconds to wait, or `undefined` to give up.
   */
  start(): (error: unknown) => number | undefined | PromiseLike<number | undefined>;
}

/** Options of {@link backoff}. */
export interface BackoffOptions {
  /** How many tries in all, the first included. `Infinity` never gives up. Default: 3. */
  readonly attempts?: number | undefined;
  /** Milliseconds before the second try. Default: 100. */
  readonly delay?: number | undefined;
  /** What each delay is multiplied by to give the next. Default: 2. */
  readonly factor?: number | undefined;
  /** The longest delay. Default: 30,000, or `delay` if that is longer. */
  readonly maxDelay?: number | undefined;
  /** The share of each delay, from 0 to 1, that may be taken off at random. Default: 0. */
  readonly jitter?: number | undefined;
}

/**
 * Makes a policy of exponentially growing delays. It holds no state, so it can be shared.
 *
 * @example
 * ```ts
 * await scope.acquire(database, { retry: backoff({ attempts: 5, jitter: 0.5 }) });
 * ```
 */
export function backoff(options?: BackoffOptions): RetryPolicy {
  checkOptions(options, {
    attempts: checkCount,
    delay: checkDuration,
    factor: checkNumber('a finite number from 1', (n) => n >= 1 && n < Infinity),
    maxDelay: checkDuration,
    jitter: checkNumber('a number from 0 to 1', (n) => n >= 0 && n <= 1),
  });
  const { attempts = 3, delay = 100, factor = 2, jitter = 0 } = options ?? {};
  const maxDelay = options?.maxDelay ?? Math.max(30_000, delay);

  return {
    start() {
      let tries = 0;
      let next = delay;
      return () => {
        if (++tries >= attempts) return undefined;
        const current = Math.min(next, maxDelay);
        next = current * factor;
        return current * (1 - jitter * Math.random());
      };
    },
  };
}

/** Starts a run of `policy`, refusing any answer that is neither a delay nor `undefined`. */
export function startRetries(policy: RetryPolicy): (error: unknown) => Promise<number | undefined> {
  const decide = policy.start();
  return async (error) => {
    const delay = await decide(error);
    if (delay !== undefined) checkDuration("A retry policy's delay", delay);
    return delay;
  };
}
