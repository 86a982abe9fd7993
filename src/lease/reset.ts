import { notice } from '../errors/console.js';
import { list, plain } from '../errors/text.js';
import { DONE, enclosingScope, report, Wait, type Failure } from '../kernel/index.js';
import { NOTICE_AFTER, startTimer } from '../time/timer.js';
import { holdersOf } from './lease.js';
import type { Lender } from './lender.js';
import type { Value } from './value.js';

/**
 * Resolves when `values` have been released, and rejects if the release of `own` fails. It does not
 * wait for one that a transaction keeps, since the scope of that may be the very caller.
 */
export async function whenReleased<T>(
  { lifetime: lazy, pulses }: Lender<T>,
  values: readonly Value<T>[],
  own: Value<T> | undefined,
): Promise<void> {
  const pending = new Set(values.filter(({ isKept }) => !isKept));
  if (pending.size === 0) return;
  const wait = new Wait<void>({
    lifetime: lazy,
    advice: 'The reset goes on. From inside, call invalidate(value), which does not wait.',
    waitsFor: () => [...pending].map(({ lifetime }) => lifetime),
  });
  wait.onEnd = pulses?.watch();
  const explain = (): void => {
    const paths = holdersOf(pending).map((holder) => enclosingScope(holder).path);
    if (paths.length === 0) return;
    notice(
      `The reset of "${plain(lazy.name)}" has waited ${NOTICE_AFTER / 1000} s for the leases of ` +
        `${plain(list(paths))}. A holder must not await it: call invalidate(value).`,
    );
  };
  const stopNotice = holdersOf(pending).length > 0 ? startTimer(NOTICE_AFTER, explain) : undefined;

  let ofOwn: Failure | undefined;
  for (const value of pending) {
    value.whenReleased((failure) => {
      const isTaken = value === own && !wait.isOver;
      if (isTaken) ofOwn = failure;
      pending.delete(value);
      if (pending.size === 0) wait.settle(DONE);
      return isTaken;
    });
  }
  try {
    await wait.promise;
  } catch (deadlock) {
    if (ofOwn) report(lazy, ofOwn.error);
    throw deadlock;
  } finally {
    stopNotice?.();
  }
  if (ofOwn) throw ofOwn.toThrow();
}
