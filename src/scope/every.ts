import {
  checkDuration,
  checkFunction,
  checkOptions,
  checkScope,
  isThenable,
} from '../errors/checks.js';
import { TimeoutError } from '../errors/classes.js';
import { printablePath } from '../errors/text.js';
import {
  expectCancellation,
  isEchoOf,
  lifetimeKey,
  lifetimeOf,
  report,
  sourceIn,
  type Lifetime,
} from '../kernel/index.js';
import { now } from '../platform.js';
import { sleep } from '../time/sleep.js';
import type { ErrorHandler } from '../types.js';
import { isUnstarted, mustBeStarted } from '../unstarted.js';
import type { Scope } from './scope.js';

/** Options of {@link every}. */
export interface EveryOptions {
  /** Receives a tick's failure, and the loop goes on. Without it, a failure ends the loop. */
  readonly onError?: ErrorHandler | undefined;
  /** Milliseconds that a tick which has begun gets to finish when the loop is cancelled. */
  readonly grace?: number | undefined;
  /** Milliseconds after which a tick is cancelled, and fails with a `TimeoutError`. */
  readonly timeout?: number | undefined;
}

/**
 * Makes work that calls `tick` every `ms` milliseconds until its scope is cancelled. The first tick
 * comes after `ms`. Each has a scope of its own, and a slow one delays the next: ticks never
 * overlap, and missed ones are not made up for.
 *
 * @example
 * ```ts
 * scope.spawn(every(1000, () => console.log('still here')));
 * ```
 */
export function every(
  ms: number,
  tick: (scope: Scope) => unknown,
  options?: EveryOptions,
): (scope: Scope) => Promise<void> {
  checkDuration('ms', ms);
  checkFunction('tick', tick);
  checkOptions(options, { onError: checkFunction, grace: checkDuration, timeout: checkDuration });
  const { onError, grace, timeout } = options ?? {};
  const name = tick.name || 'tick';

  // Only public methods of the scope are needed: in a bridge's worker, it is of another copy.
  return mustBeStarted(async function loop(scope) {
    checkScope('scope', scope);
    const { signal } = scope;
    const lifetime = lifetimeOf(scope);
    let last: Lifetime | undefined;
    const run = (own: Scope): unknown => {
      last = own[lifetimeKey];
      const result = tick(own);
      return isThenable(result) ? Promise.resolve(result).then(discard) : discard(result);
    };
    for (let pause = ms; ;) {
      try {
        await sleep(pause, scope);
        signal.throwIfAborted();
      } catch (reason) {
        // Between ticks there is no work to drop.
        if (lifetime) expectCancellation(lifetime);
        throw reason;
      }
      const startedAt = now();
      try {
        if (last?.job) throw skipped(last);
        await scope.spawn(run, { name, grace, timeout });
      } catch (error) {
        // The loop's owner hears of this only after its close, which a tick that hangs would hold up.
        if (!onError && timeout !== undefined) last?.job?.abandon();
        if (!onError || (signal.aborted && isEchoOf(signal.reason, error, lifetime?.serial)))
          throw error;
        report(sourceIn(lifetime, name), error, onError);
      }
      pause = Math.max(0, ms - Math.max(0, Math.floor(now() - startedAt)));
    }
  });
}

/** Nobody gets the result of a tick, so it is of interest only if it is work that was never started. */
function discard(result: unknown): unknown {
  return isUnstarted(result) ? result : undefined;
}

function skipped(overdue: Lifetime): Error {
  return new TimeoutError(
    `${printablePath(overdue)} has not ended since its timeout, so the next tick was skipped.`,
  );
}
