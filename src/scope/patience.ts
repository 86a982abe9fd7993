import { noteStray, timeLeft, type Lifetime } from '../kernel/index.js';
import { Deferred } from '../time/deferred.js';
import { REAL_CLOCK, startTimer } from '../time/timer.js';

const PATIENCE = 1000;

/**
 * Waits for an input to close, but not for long, since one that is idle may never do so. The caller
 * can end the wait sooner.
 */
export function waitAWhile(lifetime: Lifetime, closing: Promise<void>): Deferred<void> {
  // Nor may it make finished work late, or hang a close under fake timers.
  const ms = Math.min(PATIENCE, timeLeft(lifetime) / 2);
  const over = new Deferred<void>();
  const timers = [globalThis, REAL_CLOCK].map((clock) => startTimer(ms, over.resolve, clock));
  void over.promise.then(() => timers.forEach((stop) => stop()));
  // Until it has closed, the input may be using what the owner has leased.
  void closing.then(noteStray(lifetime)).then(over.resolve);
  return over;
}
