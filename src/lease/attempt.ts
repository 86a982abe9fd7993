import { list, plain } from '../errors/text.js';
import {
  activitiesIn,
  lookInto,
  pathOf,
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

/** The wait of a caller who is to get a lease with the value. */
class LeaseWait<T> extends Wait<T> {
  holder: Lifetime | undefined;
}

/** The callers who wait for one value to open. */
export class Attempt<T> implements Target, Watched {
  slot = -1;
  readonly lifetime: Lifetime;
  readonly waiters = new Set<Wait<T>>();
  /** Absent until the opening begins. */
  shared: Shared<T> | undefined;
  /** The earlier values whose release the factory waits for. */
  readonly queuedBehind = new Set<Shared<T>>();
  /** Whether it is opening a value in place of one that was stale before it could be used. */
  isSecond = false;
  #stopNotice: Stop | undefined;

  constructor(lifetime: Lifetime) {
    this.lifetime = lifetime;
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
    if (!holder) return new Wait(this, this.waiters, caller);
    return Object.assign(new LeaseWait(this, this.waiters, caller), { holder });
  }

  /** Returns whether anybody was there to hear. */
  answer(ending: Ending<T>): boolean {
    unwatch(this);
    this.#stopNotice?.();
    const isAwaited = this.waiters.size > 0;
    for (const wait of this.waiters) {
      const holder = wait instanceof LeaseWait ? wait.holder : undefined;
      if (holder?.disposed) wait.fail(refusal(holder, 'take a lease'));
      else if (holder && ending.status === 'returned') this.shared?.lend(holder);
      wait.answer(ending);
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
    const path = pathOf(opening);
    const lazies = Array.from(waitsOf(opening.job), ({ target }) => `"${target.lifetime.name}"`);
    const inside = pathsOf(stuckIn(opening)).filter((stuck) => stuck.startsWith(`${path}/`));
    const factory = this.queuedBehind.size > 0 ? 'the release of its last value' : 'its factory';
    console.error(
      `[tenure] ${plain(path)} has been starting for ${NOTICE_AFTER / 1000} s, and still waits ` +
        `for ${plain(list([...new Set(lazies), ...inside])) || factory}. Give it a timeout to ` +
        'bound this wait.',
    );
  }
}

/** A caller who passes the scope of a factory, or of what that is opening, says that it waits. */
export function declareAwaiter(wait: Wait<never>, scope: Lifetime | undefined): void {
  let opening = scope;
  while (opening?.kind === 'resource' && opening.job?.isRunning) {
    if (opening.parent?.kind === 'lazy') return wait.declare(opening.job);
    opening = opening.parent;
  }
}
