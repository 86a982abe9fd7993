import { combine } from '../errors/combine.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import { doom } from './cancel.js';
import type { Cleanup } from './cleanup.js';
import { Lifetime, NO_ERRORS } from './lifetime.js';
import { toArray, unlink } from './list.js';
import { report } from './report.js';
import { giveUpOnMembers, overrunError, printNotice, stuckIn } from './stuck.js';

/** Told when a close has finished. Only the first to ask gets its errors. */
export type Closer = (errors: readonly unknown[]) => void;

// Closes start synchronously, so nested ones recurse. Beyond this depth they take a fresh stack.
const DEEPEST = 100;
let depth = 0;

/**
 * The one close algorithm: cancel, wait for the members, then run the stack newest first.
 *
 * @param owner - Given when the close is a step of its owner's.
 */
export function close(lifetime: Lifetime, done: Closer, owner?: Lifetime): void {
  if (lifetime.closing) return lifetime.closing.alsoTell(done);
  if (lifetime.disposed) return done(NO_ERRORS);
  lifetime.phase = 'draining';
  lifetime.unfollow?.();
  if (owner) {
    lifetime.setback ??= owner.failure;
    lifetime.committed ||= owner.committed && lifetime.kind !== 'scope';
  }

  if (!lifetime.members && !lifetime.stack && !lifetime.controller) {
    doom(lifetime, owner?.cancellation);
    return finish(lifetime, done);
  }

  const closing = (lifetime.closing = new Closing(lifetime, done, owner?.closing !== undefined));
  if (lifetime.members) {
    for (const member of toArray(lifetime.members)) if (member.lent) member.leave();
  }
  doom(lifetime, owner?.cancellation);
  if (depth >= DEEPEST) return void Promise.resolve().then(() => closing.run());
  depth++;
  try {
    void closing.run();
  } finally {
    depth--;
  }
}

/** {@link close} as a promise, which rejects if there were errors. */
export function closeAsync(lifetime: Lifetime): Promise<void> {
  return new Promise((resolve, reject) => {
    close(lifetime, (errors) => (errors.length > 0 ? reject(combine(errors)) : resolve()));
  });
}

function finish(lifetime: Lifetime, done: Closer): void {
  lifetime.phase = 'closed';
  lifetime.closing = undefined;
  // A job that closed its own scope early is still its parent's to wait for.
  if (!lifetime.job) lifetime.leave();
  done(lifetime.takeErrors());
}

/** A close that has something to wait for. */
export class Closing implements Watched {
  slot = -1;
  /** The entry of the stack whose turn it is. */
  current: Cleanup | Lifetime | undefined;
  readonly #lifetime: Lifetime;
  readonly #done: Closer;
  readonly #isNested: boolean;
  #alsoWaiting: Closer[] | undefined;
  #wake: (() => void) | undefined;
  #stopTimer: Stop | undefined;

  constructor(lifetime: Lifetime, done: Closer, isNested: boolean) {
    this.#lifetime = lifetime;
    this.#done = done;
    this.#isNested = isNested;
  }

  alsoTell(done: Closer): void {
    (this.#alsoWaiting ??= []).push(done);
  }

  memberLeft(): void {
    if (this.#lifetime.inFlight === 0) this.#wake?.();
  }

  async run(): Promise<void> {
    const lifetime = this.#lifetime;
    const hasDeadline = lifetime.settings.closeTimeout !== Infinity;
    if (hasDeadline || !this.#isNested) watch(this);

    if (lifetime.members) {
      // Work in flight may be using a child scope, so the children wait for it.
      this.#closeMembers('lazy');
      while (lifetime.inFlight > 0) await this.#nextDeparture();
      this.#closeMembers('scope');
      while (lifetime.members) await this.#nextDeparture();
    }

    lifetime.phase = 'releasing';
    for (let entry = lifetime.stack; entry; entry = lifetime.stack) {
      this.current = entry;
      if (hasDeadline) this.#renewDeadline();
      try {
        if (entry instanceof Lifetime) {
          entry.leave();
          await new Promise<void>((resolve) => this.#closeNested(entry, resolve));
        } else {
          lifetime.stack = unlink(lifetime.stack, entry);
          await entry.run(lifetime);
        }
      } catch (error) {
        if (this.current === entry) lifetime.addFailure({ error });
        else report(lifetime, error);
      }
      // Given up on: another run of this loop has taken over.
      if (this.current !== entry) return;
    }

    this.current = undefined;
    unwatch(this);
    this.#stopTimer?.();
    finish(lifetime, this.#done);
    if (this.#alsoWaiting) for (const done of this.#alsoWaiting) done(NO_ERRORS);
  }

  #nextDeparture(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve));
  }

  #closeMembers(kind: 'lazy' | 'scope'): void {
    for (const member of toArray(this.#lifetime.members)) {
      if (member.kind === kind && !member.disposed) this.#closeNested(member);
    }
  }

  #closeNested(nested: Lifetime, done?: () => void): void {
    const lifetime = this.#lifetime;
    const collect: Closer = (errors) => {
      for (const error of errors) {
        // This close may have given up on the nested one, and finished.
        if (lifetime.closing) lifetime.addFailure({ error });
        else report(nested, error);
      }
      done?.();
    };
    close(nested, collect, lifetime);
  }

  #renewDeadline(): void {
    this.#stopTimer?.();
    watch(this);
  }

  provedSlow(): void {
    const lifetime = this.#lifetime;
    const { closeTimeout, clock } = lifetime.settings;
    if (closeTimeout === Infinity) {
      this.#stopTimer = startTimer(NOTICE_AFTER, () => printNotice(lifetime), clock);
    } else if (!(this.current instanceof Lifetime)) {
      // An open resource has the same budget for each wait of its own, so its turn needs no timer.
      const overrun = (): void => this.giveUp((stuck) => overrunError(lifetime, stuck));
      this.#stopTimer = startTimer(closeTimeout, overrun, clock);
    }
  }

  /** Stops waiting for the present cleanup, or for the work that holds up the drain, and goes on. */
  giveUp(explain: (stuck: readonly string[]) => Error): void {
    const lifetime = this.#lifetime;
    if (this.current) {
      lifetime.addFailure({ error: explain(stuckIn(lifetime).map(({ path }) => path)) });
      this.current = undefined;
      void this.run();
    } else {
      this.#renewDeadline();
      giveUpOnMembers(lifetime, explain);
    }
  }
}
