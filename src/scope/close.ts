import { combine } from '../errors/combine.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import { doom } from './cancel.js';
import { Cleanup } from './cleanup.js';
import { NO_ERRORS, type Lifetime } from './lifetime.js';
import { toArray, unlink } from './list.js';
import { report } from './report.js';
import { giveUpOnMembers, overrunError, printNotice, stuckIn } from './stuck.js';

/** Told when a close has finished. Only the first to ask gets its errors. */
export type Closer = (errors: readonly unknown[]) => void;

// A close goes on synchronously while it can, so nested ones recurse. Beyond this depth, a step
// waits for a fresh call stack.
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

  const hasSteps = lifetime.members ?? lifetime.stack ?? lifetime.controller;
  const closing = hasSteps && (lifetime.closing = new Closing(lifetime, done, !owner?.closing));
  if (lifetime.members) {
    for (const member of toArray(lifetime.members)) if (member.lent) member.leave();
  }
  doom(lifetime, owner?.cancellation);
  if (closing) closing.step();
  else finish(lifetime, done);
}

/** {@link close} as a promise, which rejects if there were errors. */
export function closeAsync(lifetime: Lifetime): Promise<void> {
  return new Promise((resolve, reject) => {
    close(lifetime, (errors) => (errors.length > 0 ? reject(combine(errors)) : resolve()));
  });
}

/** {@link close} as a promise of its errors. */
export function closeForErrors(lifetime: Lifetime, owner?: Lifetime): Promise<readonly unknown[]> {
  return new Promise((done) => close(lifetime, done, owner));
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
  readonly #hasDeadline: boolean;
  #alsoWaiting: Closer[] | undefined;
  #wake: (() => void) | undefined;
  #stopTimer: Stop | undefined;

  /** The outermost close speaks for those nested in it, unless they have deadlines to keep. */
  constructor(lifetime: Lifetime, done: Closer, isOutermost: boolean) {
    this.#lifetime = lifetime;
    this.#done = done;
    this.#hasDeadline = lifetime.settings.closeTimeout !== Infinity;
    if (isOutermost || this.#hasDeadline) watch(this);
  }

  alsoTell(done: Closer): void {
    (this.#alsoWaiting ??= []).push(done);
  }

  memberLeft(): void {
    if (this.#lifetime.inFlight === 0) this.#wake?.();
  }

  /** Begins whatever comes next. Each kind of step calls this again when it is over. */
  step(): void {
    if (depth >= DEEPEST) return void Promise.resolve().then(() => this.step());
    const { members, stack } = this.#lifetime;
    depth++;
    try {
      if (members) return void this.#drain();
      this.#lifetime.phase = 'releasing';
      if (!stack) this.#finish();
      else if (stack instanceof Cleanup) void this.#runCleanups();
      else this.#release(stack);
    } finally {
      depth--;
    }
  }

  async #drain(): Promise<void> {
    const lifetime = this.#lifetime;
    const nextDeparture = (): Promise<void> => new Promise((resolve) => (this.#wake = resolve));
    // Work in flight may be using a child scope, so the children wait for it.
    this.#closeMembers('lazy');
    while (lifetime.inFlight > 0) await nextDeparture();
    this.#closeMembers('scope');
    while (lifetime.members) await nextDeparture();
    this.step();
  }

  #closeMembers(kind: 'lazy' | 'scope'): void {
    const lifetime = this.#lifetime;
    for (const member of toArray(lifetime.members)) {
      if (member.kind !== kind || member.disposed) continue;
      close(member, (errors) => this.#collect(member, errors), lifetime);
    }
  }

  async #runCleanups(): Promise<void> {
    const lifetime = this.#lifetime;
    for (let cleanup = lifetime.stack; cleanup instanceof Cleanup; cleanup = lifetime.stack) {
      lifetime.stack = unlink<Cleanup | Lifetime>(cleanup, cleanup);
      this.current = cleanup;
      this.#renewDeadline();
      try {
        await cleanup.run(lifetime);
      } catch (error) {
        if (this.current === cleanup) lifetime.addFailure({ error });
        else report(lifetime, error);
      }
      // It was given up on, and the close has gone on without it.
      if (this.current !== cleanup) return;
    }
    this.step();
  }

  #release(resource: Lifetime): void {
    resource.leave();
    this.current = resource;
    this.#renewDeadline();
    const next: Closer = (errors) => {
      this.#collect(resource, errors);
      this.step();
    };
    close(resource, next, this.#lifetime);
  }

  #collect(nested: Lifetime, errors: readonly unknown[]): void {
    for (const error of errors) {
      // This close may have given up on the nested one, and finished.
      if (this.#lifetime.closing) this.#lifetime.addFailure({ error });
      else report(nested, error);
    }
  }

  #finish(): void {
    unwatch(this);
    this.#stopTimer?.();
    this.current = undefined;
    finish(this.#lifetime, this.#done);
    if (this.#alsoWaiting) for (const done of this.#alsoWaiting) done(NO_ERRORS);
  }

  #renewDeadline(): void {
    if (!this.#hasDeadline) return;
    this.#stopTimer?.();
    watch(this);
  }

  provedSlow(): void {
    const lifetime = this.#lifetime;
    const { closeTimeout, clock } = lifetime.settings;
    if (!this.#hasDeadline) {
      this.#stopTimer = startTimer(NOTICE_AFTER, () => printNotice(lifetime), clock);
    } else if (!this.current || this.current instanceof Cleanup) {
      // Not for the turn of a resource, which has the same budget for each wait of its own.
      const overrun = (): void => this.giveUp((stuck) => overrunError(lifetime, stuck));
      this.#stopTimer = startTimer(closeTimeout, overrun, clock);
    }
  }

  /**
   * Stops waiting for the present cleanup, or for the work that holds up the drain, and goes on.
   */
  giveUp(explain: (stuck: readonly string[]) => Error): void {
    const lifetime = this.#lifetime;
    if (this.current) {
      lifetime.addFailure({ error: explain(stuckIn(lifetime).map(({ path }) => path)) });
      this.current = undefined;
      this.step();
    } else {
      this.#renewDeadline();
      giveUpOnMembers(lifetime, explain);
    }
  }
}
