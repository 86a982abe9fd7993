import { notice } from '../errors/console.js';
import { list, plain } from '../errors/text.js';
import {
  activitiesIn,
  lookInto,
  pathsOf,
  refusal,
  stuckIn,
  Wait,
  waitsOf,
  type Ending,
  type Lifetime,
  type Target,
} from '../kernel/index.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import type { Shared } from './shared.js';

/** A caller's wait. One that has a holder gets a lease with the value. */
type Waiter<T> = Wait<T> & { holder?: Lifetime };

/** The callers who wait for one value to open. */
export class Attempt<T> implements Target, Watched {
  watchIndex = -1;
  readonly lifetime: Lifetime;
  readonly waiters = new Set<Waiter<T>>();
  /** Absent until the opening begins. */
  shared: Shared<T> | undefined;
  /** The earlier values whose release the factory waits for. */
  queuedBehind: Shared<T>[] = [];
  /** Whether it is opening a value in place of one that was stale before it could be used. */
  isSecond = false;
  #stopNotice: Stop | undefined;

  constructor(lifetime: Lifetime) {
    this.lifetime = lifetime;
  }

  get isUrgent(): boolean {
    return true;
  }

  get advice(): string {
    return 'Break the cycle, or start one side with scope.forget().';
  }

  *blockers(): ReturnType<Target['blockers']> {
    for (const lifetime of this.shared?.lifetimes ?? []) {
      if (lifetime.job?.isRunning) yield [lifetime.job, lifetime];
      if (lifetime.closing) yield* activitiesIn([lifetime]);
    }
    for (const earlier of this.queuedBehind) yield* activitiesIn(earlier.lifetimes);
  }

  /** @param caller - Ends the wait when it is cancelled, which it must not be yet. */
  wait(caller: AbortSignal | Lifetime | undefined, holder?: Lifetime): Wait<T> {
    const wait: Waiter<T> = new Wait(this, this.waiters, caller);
    if (holder) wait.holder = holder;
    // A caller who passes the scope of a factory, or of what that is opening, says that it waits.
    let scope = caller && 'serial' in caller ? caller : undefined;
    for (; scope?.kind === 'resource' && scope.job?.isRunning; scope = scope.parent) {
      if (scope.parent?.kind === 'lazy') wait.declare(scope.job);
    }
    return wait;
  }

  /** Returns whether anybody was there to hear. */
  answer(ending: Ending<T>): boolean {
    unwatch(this);
    this.#stopNotice?.();
    const isAwaited = this.waiters.size > 0;
    for (const wait of this.waiters) {
      const { holder } = wait;
      if (holder && !holder.isOpen) wait.fail(refusal(holder, 'take a lease'));
      else if (holder && ending.status === 'returned') this.shared?.lend(holder);
      wait.settle(ending);
    }
    return isAwaited;
  }

  /** Says, after a while, what an opening with no timeout still waits for. */
  explainIfSlow(): void {
    watch(this);
  }

  provedSlow(): void {
    this.#stopNotice ??= startTimer(NOTICE_AFTER, () => void this.#explain());
  }

  async #explain(): Promise<void> {
    await lookInto(this.lifetime);
    const opening = this.shared?.lifetimes.at(-1);
    if (!opening?.job) return;
    const path = opening.path;
    const lazies = Array.from(waitsOf(opening.job), ({ target }) => `"${target.lifetime.name}"`);
    const inside = pathsOf(stuckIn(opening)).filter((stuck) => stuck.startsWith(`${path}/`));
    const factory = this.queuedBehind.length > 0 ? 'the release of its last value' : 'its factory';
    notice(
      `${plain(path)} has been starting for ${NOTICE_AFTER / 1000} s, and still waits ` +
        `for ${plain(list([...new Set(lazies), ...inside])) || factory}. Give it a timeout to ` +
        'bound this wait.',
    );
  }
}
