// What becomes of a close that is slow: a notice, or if it has a deadline, the end of one wait.

import { toArray } from '../../list.js';
import { captureContext, type Context } from '../../time/context.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../../time/timer.js';
import { explainSlowClose, lookInto, overrunError, pathsOf, stuckIn } from '../explain/stuck.js';
import { Failure } from '../failure/ending.js';
import { noteAbandoned } from '../run/abandoned.js';
import type { Entry, Lifetime } from '../tree/lifetime.js';
import { leave } from '../tree/lists.js';
import { Cleanup } from './cleanup.js';
import { decide, overrule, record } from './outcome.js';

export type Explain = (stuck: readonly string[]) => Error;

/** Times the waits of one close. */
export class CloseDeadline {
  hasOverrun = false;
  dueAt: number | undefined;
  readonly #lifetime: Lifetime;
  /** Present if there is a deadline: where the close goes on after an overrun. */
  readonly #context: Context | undefined;
  #stopTimer: Stop | undefined;

  constructor(lifetime: Lifetime) {
    this.#lifetime = lifetime;
    if (lifetime.closeTimeout !== Infinity) this.#context = captureContext();
  }

  get hasDeadline(): boolean {
    return this.#context !== undefined;
  }

  /** Starts the clock on the present wait. */
  start(current: Entry | undefined): void {
    const lifetime = this.#lifetime;
    const { clock } = lifetime.settings;
    if (!this.#context) {
      this.#stopTimer = startTimer(NOTICE_AFTER, () => void explainSlowClose(lifetime), clock);
    } else if (!current || current instanceof Cleanup) {
      // Not for the turn of a resource, which has a budget for each wait of its own.
      const overrun = (): void => this.#context?.(() => void this.#overrun());
      this.#stopTimer = startTimer(lifetime.closeTimeout, overrun, clock);
      this.dueAt = Date.now() + lifetime.closeTimeout;
    }
  }

  stop(): void {
    this.#stopTimer?.();
    this.#stopTimer = this.dueAt = undefined;
  }

  async #overrun(): Promise<void> {
    const lifetime = this.#lifetime;
    const timer = this.#stopTimer;
    await lookInto(lifetime);
    if (this.#stopTimer === timer)
      lifetime.closing?.giveUp((stuck) => overrunError(lifetime, stuck));
  }

  /** @param work - Settles if the cleanup ends after all. */
  giveUpOnCleanup(work: Promise<void> | undefined, explain: Explain): void {
    this.#blame([this.#lifetime], explain);
    void work?.then(noteAbandoned(this.#lifetime));
  }

  /** Abandons what holds up the drain, innermost first. */
  giveUpOnMembers(explain: Explain): void {
    const overdue = overdueIn(this.#lifetime);
    if (overdue.length === 0) return;
    const all = new Set<Lifetime | undefined>(overdue);
    const failure = this.#blame(
      overdue.filter(({ parent }) => !all.has(parent)),
      explain,
    );
    for (const member of overdue.reverse()) {
      const { closing, job } = member;
      job?.willBeGivenUp();
      // One that has returned rolls back now, and then its caller must not get the value.
      if (closing) overrule(member, failure.error);
      decide(member, failure);
      closing?.alsoTell({ closed: noteAbandoned(member) });
      if (closing) leave(member);
      else job?.abandon();
    }
  }

  #blame(culprits: readonly Lifetime[], explain: Explain): Failure {
    const lifetime = this.#lifetime;
    // Only a lender itself can say who holds the leases that it waits for.
    const stuck = (lifetime.supervisor?.holders ? [lifetime] : culprits).flatMap(stuckIn);
    const failure = Failure.of(explain(pathsOf(stuck)), undefined, true);
    record(lifetime, failure);
    this.hasOverrun = true;
    return failure;
  }
}

/**
 * What an overrun drain gives up on: work that still runs, and members that are closing, unless on
 * a deadline no longer than this one, which they are left to enforce. So is a lender's value.
 */
function overdueIn(root: Lifetime): Lifetime[] {
  const overdue: Lifetime[] = [];
  const pending = toArray(root.members).reverse();
  for (const member of pending) {
    if (!member.closing) {
      if (member.job) overdue.push(member);
      for (const inner of toArray(member.members).reverse()) pending.push(inner);
    } else if (member.closeTimeout > root.closeTimeout && member.heldBy !== root) {
      overdue.push(member);
    }
  }
  return overdue;
}
