import { notice } from '../errors/console.js';
import { list, plain } from '../errors/text.js';
import {
  activitiesIn,
  DONE,
  enclosingScope,
  Wait,
  type Failure,
  type Lifetime,
} from '../kernel/index.js';
import { NOTICE_AFTER, startTimer } from '../time/timer.js';
import { holdersOf } from './lease.js';
import type { Shared } from './shared.js';

/** Resolves when nothing is left of `values`. Rejects if the release of `own` fails. */
export function whenReleased<T>(
  lazy: Lifetime,
  values: Set<Shared<T>>,
  own: Shared<T> | undefined,
): Promise<void> {
  if (values.size === 0) return Promise.resolve();
  const holders = (): Lifetime[] => holdersOf(values);
  const wait = new Wait<void>({
    lifetime: lazy,
    advice: 'The reset goes on. From inside, call invalidate(value), which does not wait.',
    blockers: () =>
      activitiesIn(
        [...values].flatMap((shared) => shared.lifetimes),
        holders(),
      ),
  });
  const explain = (): void => {
    const paths = holders().map((holder) => enclosingScope(holder).path);
    if (paths.length === 0 || wait.isOver) return;
    notice(
      `The reset of "${plain(lazy.name)}" has waited ${NOTICE_AFTER / 1000} s for the ` +
        `leases of ${plain(list(paths))}. A holder must not await it: call invalidate(value).`,
    );
  };
  const stopNotice = holders().length > 0 ? startTimer(NOTICE_AFTER, explain) : undefined;

  let ownFailure: Failure | undefined;
  for (const shared of values) {
    shared.whenGone((failure) => {
      const isTaken = shared === own && !wait.isOver;
      if (isTaken) ownFailure = failure;
      values.delete(shared);
      if (values.size > 0) return isTaken;
      stopNotice?.();
      wait.settle(ownFailure ?? DONE);
      return isTaken;
    });
  }
  return wait.promise;
}
