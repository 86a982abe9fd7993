import { checkDuration } from '../errors/checks.js';
import { signalOf, waitFor, type SignalOptions } from './signal.js';
import { setTimer } from './timer.js';

/**
 * Resolves after `ms` milliseconds, or rejects with the signal's reason as soon as it aborts. Fake
 * timers drive it.
 *
 * @example
 * ```ts
 * await sleep(100, scope);
 * ```
 */
export function sleep(ms: number, options?: SignalOptions): Promise<void> {
  checkDuration('ms', ms);
  return waitFor((done) => setTimer(ms, done), signalOf(options));
}
