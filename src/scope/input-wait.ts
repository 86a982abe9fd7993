import {
  Cleanup,
  close,
  isAbandoned,
  noteAbandoned,
  register,
  stackLifetime,
  type Lifetime,
} from '../kernel/index.js';
import { Deferred } from '../time/deferred.js';
import { REAL_CLOCK, startTimer } from '../time/timer.js';

const PATIENCE = 1000;

/**
 * Holds up the releases of a group's owner while its input closes, but not for long, since an idle
 * queue never does. The wait is a cleanup, and no task, so that it cannot make finished work late.
 */
export function waitForInput(group: Lifetime, closing: Promise<unknown>): void {
  const over = new Deferred<void>();
  const keeper = stackLifetime('task', undefined, group.parent);
  const input = (): unknown => isAbandoned(keeper) || over.promise;
  register(keeper, new Cleanup('defer', input));

  const end = (): void => {
    for (const stop of timers) stop();
    over.resolve();
    close(keeper, undefined, () => {});
  };
  // Nor is an idle queue a reason for a close to overrun, or to hang under fake timers.
  const ms = Math.min(PATIENCE, group.closeTimeout / 2);
  const timers = [globalThis, REAL_CLOCK].map((clock) => startTimer(ms, end, clock));
  // Until it has closed, the input may be using what the owner has leased.
  void closing.then(noteAbandoned(group)).then(end);
}
