import { checkDuration, checkFunction, checkOptions, checkScope } from '../errors/checks.js';
import { expectCancellation, isEchoOf, lifetimeOf, report, sourceIn } from '../kernel/index.js';
import { sleep } from '../time/sleep.js';
import type { ErrorHandler } from '../types.js';
import { mustBeStarted } from '../unstarted.js';
import type { Scope } from './scope.js';

/** Options of {@link every}. */
export interface EveryOptions {
  /** Receives a tick's failure, and the loop goes on. Without it, a failure ends the loop. */
  readonly onError?: ErrorHandler | undefined;
  /** Milliseconds that a tick which has begun gets to finish when the loop is cancelled. */
  readonly grace?: number | undefined;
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
  checkOptions(options, { onError: checkFunction, grace: checkDuration });
  const name = tick.name || 'tick';

  // Only public methods of the scope are needed: in a bridge's worker, it is of another copy.
  return mustBeStarted(async function loop(scope) {
    checkScope('scope', scope);
    const { signal } = scope;
    const lifetime = lifetimeOf(scope);
    for (let pause = ms; ;) {
      try {
        await sleep(pause, scope);
        signal.throwIfAborted();
      } catch (reason) {
        // Between ticks there is no work to drop.
        if (lifetime) expectCancellation(lifetime);
        throw reason;
      }
      const startedAt = performance.now();
      try {
        await scope.spawn(tick, { name, grace: options?.grace });
      } catch (error) {
        if (
          !options?.onError ||
          (signal.aborted && isEchoOf(signal.reason, error, lifetime?.serial))
        )
          throw error;
        report(sourceIn(lifetime, name), error, options.onError);
      }
      pause = Math.max(0, ms - Math.max(0, Math.floor(performance.now() - startedAt)));
    }
  });
}
