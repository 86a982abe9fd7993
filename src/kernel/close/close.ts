import { toArray } from '../../list.js';
import { unwatch, watch, type Watched } from '../../time/microtasks.js';
import { nest } from '../../time/nesting.js';
import type { Outcome } from '../../types.js';
import { CLOSES, isTraced, isWorthASpan, trace } from '../explain/tracing.js';
import { Failure, type Ending } from '../failure/ending.js';
import { report } from '../failure/report.js';
import { inheritStrays, noteRelease } from '../run/abandoned.js';
import { cancelToClose, EXPIRED, FAILING, GIVEN_UP, passDeadline } from '../run/cancellation.js';
import {
  enclosingJob,
  type Closer,
  type Entry,
  type Lifetime,
  type RunningClose,
  type Writing,
} from '../tree/lifetime.js';
import { hasLeaseOn, leave, remove } from '../tree/lists.js';
import { Cleanup, type Releaser } from './cleanup.js';
import { CloseDeadline, type Explain } from './deadline.js';
import {
  decide,
  failureOf,
  outcomeOf,
  overrule,
  reasonToRollBack,
  record,
  showOutcome,
  takeFailures,
} from './outcome.js';

type Closable = Writing<'phase' | 'closing'>;

/** {@link closeFor}, with a callback for a closer. */
export function close(
  lifetime: Lifetime,
  outcome: Ending | undefined,
  closed: Closer['closed'],
): void {
  closeFor({ closed }, lifetime, outcome);
}

/**
 * The one close algorithm: cancel, wait for the members, then run the stack newest first.
 *
 * @param outcome - What the closer knows of how the work went.
 * @param outer - The close that this one is a step of.
 */
export function closeFor(
  closer: Closer,
  lifetime: Lifetime,
  outcome: Ending | undefined,
  outer?: Closing,
): void {
  if (lifetime.closing) return lifetime.closing.alsoTell(closer);
  if (!lifetime.isOpen) return closer.closed(undefined, lifetime);
  const hasSpan = isWorthASpan(lifetime, outer !== undefined) && isTraced(CLOSES);
  if (hasSpan) beginInSpan(closer, lifetime, outcome, outer);
  else begin(closer, lifetime, outcome, outer);
}

function beginInSpan(...[closer, lifetime, ...rest]: Parameters<typeof begin>): void {
  trace(CLOSES, lifetime, (end) => {
    begin(
      {
        closeIsSlow: () => closer.closeIsSlow?.(),
        closed: (failure) => end(failure, () => closer.closed(failure, lifetime)),
      },
      lifetime,
      ...rest,
    );
  });
}

function begin(
  closer: Closer,
  lifetime: Closable,
  outcome: Ending | undefined,
  outer: Closing | undefined,
): void {
  lifetime.phase = 'draining';
  if (outcome) decide(lifetime, outcome);
  const { supervisor } = lifetime;
  const hasSteps = lifetime.members ?? lifetime.stack ?? lifetime.abort ?? supervisor;
  const closing = hasSteps && (lifetime.closing = new Closing(lifetime, closer, outer));
  supervisor?.willClose?.();
  if (lifetime.members) dismissGuests(lifetime);
  cancelToClose(lifetime, failureOf(lifetime) ? FAILING : 0, outer?.lifetime);
  if (closing) void nest(step, closing);
  else finish(lifetime, closer);
}

function dismissGuests(lifetime: Lifetime): void {
  for (const member of toArray(lifetime.members)) if (member.place === 'guest') leave(member);
}

/** A close goes on synchronously while it can, so one that starts or ends another must `nest`. */
function step(closing: Closing): void {
  closing.step();
}

function finish(lifetime: Closable, closer: Closer): void {
  lifetime.phase = 'closed';
  lifetime.closing = undefined;
  // A job that closed its own scope early is still its parent's to wait for.
  if (!lifetime.job) leave(lifetime);
  const { supervisor } = lifetime;
  const failure = takeFailures(lifetime);
  supervisor?.closed?.(failure);
  closer.closed(supervisor?.closed ? undefined : failure, lifetime);
}

function takeBackSuccess(outermost: Lifetime, nested: Lifetime): void {
  const job = enclosingJob(outermost);
  if (!job || !(job.pressure & GIVEN_UP)) return;
  overrule(outermost, job.cancellation?.reason);
  const outcome = outcomeOf(outermost);
  if (outcome) decide(nested, outcome);
  else overrule(nested, job.cancellation?.reason);
}

/** A close that has something to wait for. It is the closer of the lifetimes nested in it. */
class Closing implements RunningClose, Closer, Releaser, Watched {
  watchIndex = -1;
  readonly lifetime: Closable;
  current: Entry | undefined;
  work: Promise<void> | undefined;
  isCommitting = false;
  readonly #closer: Closer;
  readonly #outermost: Closing;
  /** The close whose outcome it shares. A child has its own. */
  readonly #owner: Closing | undefined;
  #hasWorsened = false;
  #deadline: CloseDeadline | undefined;
  #otherClosers: Closer[] | undefined;
  #notices: (() => void)[] | undefined;
  #wake: (() => void) | undefined;

  /** The outermost close speaks for those nested in it, unless they have deadlines to keep. */
  constructor(lifetime: Lifetime, closer: Closer, outer: Closing | undefined) {
    this.lifetime = lifetime;
    this.#closer = closer;
    this.#outermost = outer ? outer.#outermost : this;
    this.#owner = lifetime.kind === 'scope' && lifetime.place === 'member' ? undefined : outer;
    if (lifetime.closeTimeout !== Infinity) this.#deadline = new CloseDeadline(lifetime);
    if (!outer || this.#deadline) watch(this);
  }

  /** Begins whatever comes next. Each kind of step calls this again when it is over. */
  step(): void {
    const { lifetime } = this;
    if (lifetime.members) return void this.#drain();
    this.current = undefined;
    lifetime.phase = 'releasing';
    lifetime.order?.arrange(lifetime);
    const { stack } = lifetime;
    if (!stack) return this.#finish();
    if (!(stack instanceof Cleanup)) {
      leave(stack);
      this.#turnTo(stack);
      return this.include(stack);
    }
    if (this.#settleOutcome()?.status === 'returned') {
      this.#outermost.isCommitting = true;
      this.#outermost.lifetime.job?.willCommit();
    }
    // After a cleanup that throws at once, the next step has begun by the time that this returns.
    this.work = undefined;
    const work = this.#runCleanups();
    this.work ??= work;
  }

  async #drain(): Promise<void> {
    const { lifetime } = this;
    const nextDeparture = (): Promise<void> => new Promise((resolve) => (this.#wake = resolve));
    if (this.current) this.#turnTo(undefined);
    // Work in flight may be using a child scope, so the children wait for it.
    while (lifetime.inFlight > 0) await nextDeparture();
    this.#settleOutcome();
    const reason = this.#reasonToRollBack;
    for (const child of toArray(lifetime.members)) {
      if (child.kind !== 'scope' || !child.isOpen) continue;
      // A child needs a commit of its own. One that has none does not roll back for this failure.
      const isMoot = reason?.status === 'failed' && !child.outcome;
      closeFor(this, child, isMoot ? Failure.of(reason.error) : reason, this);
    }
    while (lifetime.members) await nextDeparture();
    this.step();
  }

  /** Work that was given up on does not commit, unless its cleanups have already begun. */
  #settleOutcome(): Ending | undefined {
    const { isCommitting, lifetime: outermost } = this.#outermost;
    if (!isCommitting && outermost.pressure & GIVEN_UP) takeBackSuccess(outermost, this.lifetime);
    return outcomeOf(this.lifetime);
  }

  /** Its own, or one that an owner has come by since it handed its outcome down. */
  get #reasonToRollBack(): Ending | undefined {
    let reason = reasonToRollBack(this.lifetime);
    let owner = this.#outermost.#hasWorsened ? this.#owner : undefined;
    for (; owner && !reason; owner = owner.#owner) reason = reasonToRollBack(owner.lifetime);
    return reason;
  }

  worsen(): void {
    this.#outermost.#hasWorsened = true;
  }

  async #runCleanups(): Promise<void> {
    const { lifetime } = this;
    for (let cleanup = lifetime.stack; cleanup instanceof Cleanup; cleanup = lifetime.stack) {
      remove(lifetime, cleanup);
      this.#turnTo(cleanup);
      try {
        const releasing = cleanup.run(this);
        if (lifetime.pressure & EXPIRED) {
          noteRelease(lifetime, cleanup.value);
          passDeadline(lifetime, cleanup);
        }
        await releasing;
      } catch (error) {
        if (this.current === cleanup) record(lifetime, Failure.of(error, lifetime, true));
        else this.report(error);
      }
      inheritStrays(lifetime, cleanup.value);
      // It was given up on, and the close has gone on without it.
      if (this.current !== cleanup) return;
      // A task with a grace can come this late, and is waited for before anything older goes.
      if (lifetime.members) break;
      lifetime.order?.arrange(lifetime);
    }
    this.step();
  }

  include(inner: Lifetime): void {
    closeFor(this, inner, this.#settleOutcome(), this);
  }

  /** Told that a child or a resource has closed. */
  closed(failure: Failure | undefined, nested: Lifetime): void {
    // This close may have given up on the nested one, and finished.
    if (failure && this.lifetime.closing) record(this.lifetime, failure);
    else if (failure) report(nested, failure.error);
    if (nested === this.current) void nest(step, this);
  }

  #finish(): void {
    const { lifetime } = this;
    unwatch(this);
    this.#deadline?.stop();
    finish(lifetime, this.#closer);
    this.#otherClosers?.forEach((closer) => closer.closed(undefined, this.lifetime));
  }

  /** Begins a new wait, with a full budget. */
  #turnTo(entry: Entry | undefined): void {
    this.current = entry;
    if (!this.#deadline?.hasDeadline) return;
    this.#deadline.stop();
    watch(this);
  }

  get hasOverrun(): boolean {
    return this.#deadline?.hasOverrun === true;
  }

  get dueAt(): number | undefined {
    return this.#deadline?.dueAt;
  }

  provedSlow(): void {
    (this.#deadline ??= new CloseDeadline(this.lifetime)).start(this.current);
    this.#closer.closeIsSlow?.();
  }

  giveUp(explain: Explain): void {
    const { lifetime, current } = this;
    const deadline = (this.#deadline ??= new CloseDeadline(lifetime));
    if (current) deadline.giveUpOnCleanup(this.work, explain);
    this.#turnTo(undefined);
    if (current) this.step();
    else deadline.giveUpOnMembers(explain);
  }

  alsoTell(closer: Closer): void {
    (this.#otherClosers ??= []).push(closer);
  }

  memberLeft(): void {
    if (this.lifetime.inFlight === 0) this.#wake?.();
  }

  beforeCommit(notice: () => void): void {
    (this.#outermost.#notices ??= []).push(notice);
  }

  outcome(): Outcome {
    const outcome = showOutcome(this.lifetime, this.#reasonToRollBack);
    if (outcome.ok) for (const notice of this.#outermost.#notices?.splice(0) ?? []) notice();
    return outcome;
  }

  hasLeaseOn(value: object): boolean {
    return hasLeaseOn(this.lifetime, value);
  }

  report(error: unknown): void {
    report(this.lifetime, error);
  }
}
