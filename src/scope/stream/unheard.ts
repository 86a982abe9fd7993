import { combine, errorsOf } from '../../errors/combine.js';
import { close, report, stackLifetime, type Failure, type Lifetime } from '../../kernel/index.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../../time/timer.js';

/**
 * Keeps the failure of a stream for a reader who may never come. It goes to `onError` when the owner
 * closes, or after a while, since an owner can live for months.
 *
 * @returns What to call when a reader has it.
 */
export function reportUnlessHeard(failure: Failure, stream: Lifetime): Stop {
  let isHeard = false;
  const conclude = (owner: Lifetime): void => {
    // What the owner is about to throw has been heard.
    const thrown = new Set(
      [...(owner.failures ?? [])].flatMap(({ errors }) => errors.flatMap(errorsOf)),
    );
    const rest = errorsOf(failure.error).filter((error) => !thrown.has(error));
    if (!isHeard && rest.length > 0) report(stream, combine(rest));
  };
  const owner = stream.parent as Lifetime;
  if (owner.phase === 'closed') {
    conclude(owner);
    return () => {};
  }
  const closed = (): void => {
    stopTimer();
    conclude(keeper.parent as Lifetime);
  };
  const keeper = stackLifetime('task', undefined, owner, { supervisor: { closed } });
  const end = (): void => close(keeper, undefined, () => {});
  const stopTimer = startTimer(NOTICE_AFTER, end, owner.settings.clock);
  return () => {
    isHeard = true;
    end();
  };
}
