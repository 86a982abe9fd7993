import { captureContext, type Context } from '../time/context.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { nest } from '../time/nesting.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import { cancelToClose, FAILING, GIVEN_UP, passDeadline } from './cancellation.js';
import { Cleanup, type Releaser } from './cleanup.js';
import { fault, type Failed } from './ending.js';
import {
  enclosingJob,
  type Entry,
  type Lifetime,
  type RunningClose,
  type Verdict,
  type Writing,
} from './lifetime.js';
import { toArray } from '../list.js';
import { decide, overrule, record, showOutcome, takeFaults, verdictOf } from './outcome.js';
import { report } from './report.js';
import { noteStray } from './strays.js';
import { explainSlowClose, lookInto, overrunError, pathsOf, stuckIn } from './stuck.js';
import { CLOSES, isTraced, trace } from './tracing.js';
import type { Outcome } from './types.js';

type Closable = Writing<'phase' | 'closing'>;

/** Told when a close has finished. Only the first to ask gets its errors. */
export type Closer = (failed: Failed | undefined) => void;

/**
 * The one close algorithm: cancel, wait for the members, then run the stack newest first.
 *
 * @param verdict - What the closer knows of how the work went.
 */
export function close(lifetime: Lifetime, verdict: Verdict | undefined, done: Closer): void {
  begin(lifetime, verdict, done, undefined);
}

/** @param outer - The close that this one is a step of. */
function begin(
  lifetime: Lifetime,
  verdict: Verdict | undefined,
  done: Closer,
  outer: Closing | undefined,
): void {
  if (lifetime.closing) return lifetime.closing.alsoTell(done);
  if (lifetime.disposed) return done(undefined);
  if (!isTraced(CLOSES) || !isWorthASpan(lifetime, outer))
    return proceed(lifetime, verdict, done, outer);
  trace(CLOSES, lifetime, (end) => {
    proceed(lifetime, verdict, (failed) => end(failed, () => done(failed)), outer);
  });
}

/** Not the close of a group or of a task that holds nothing, nor that of the value of a closing lazy or service. */
function isWorthASpan(
  { kind, job, members, stack, isNamed }: Lifetime,
  outer: Closing | undefined,
): boolean {
  if ((!isNamed && outer) || (kind === 'task' && !job)) return false;
  return (members ?? stack) !== undefined || (!job && kind !== 'resource');
}

function proceed(
  lifetime: Closable,
  verdict: Verdict | undefined,
  done: Closer,
  outer: Closing | undefined,
): void {
  lifetime.phase = 'draining';
  if (verdict) decide(lifetime, verdict);
  lifetime.supervisor?.willClose?.();

  const hasSteps = lifetime.members ?? lifetime.stack ?? lifetime.abort;
  const closing = hasSteps && (lifetime.closing = new Closing(lifetime, done, outer));
  if (lifetime.members) {
    for (const member of toArray(lifetime.members)) if (member.place === 'guest') member.leave();
  }
  const hasFailed = verdictOf(lifetime)?.status === 'failed';
  cancelToClose(lifetime, hasFailed ? FAILING : 0, outer?.lifetime);
  if (closing) closing.step();
  else finish(lifetime, done);
}

function finish(lifetime: Closable, done: Closer): void {
  lifetime.phase = 'closed';
  lifetime.closing = undefined;
  lifetime.supervisor?.closed?.();
  // A job that closed its own scope early is still its parent's to wait for.
  if (!lifetime.job) lifetime.leave();
  done(takeFaults(lifetime));
}

/** A close that has something to wait for. */
class Closing implements RunningClose, Releaser, Watched {
  slot = -1;
  readonly lifetime: Closable;
  current: Entry | undefined;
  work: Promise<void> | undefined;
  isCommitting = false;
  readonly #done: Closer;
  readonly #outermost: Closing;
  /** Present if it has a deadline: where the close goes on after an overrun. */
  readonly #context: Context | undefined;
  #alsoWaiting: ((failed: undefined) => void)[] | undefined;
  #notices: (() => void)[] | undefined;
  #strayEnded: Map<Entry, Stop> | undefined;
  #wake: (() => void) | undefined;
  #stopTimer: Stop | undefined;

  /** The outermost close speaks for those nested in it, unless they have deadlines to keep. */
  constructor(lifetime: Lifetime, done: Closer, outer: Closing | undefined) {
    this.lifetime = lifetime;
    this.#done = done;
    this.#outermost = outer ? outer.#outermost : this;
    if (lifetime.settings.closeTimeout !== Infinity) this.#context = captureContext();
    if (!outer || this.#context) watch(this);
  }

  /** Begins whatever comes next. Each kind of step calls this again when it is over. */
  step(): void {
    void nest(Closing.#step, this);
  }

  static #step(this: void, closing: Closing): void {
    const { lifetime } = closing;
    closing.current = undefined;
    if (lifetime.members) return void closing.#drain();
    if (lifetime.phase === 'draining')
      closing.isCommitting = closing.#settleVerdict()?.status === 'returned';
    lifetime.phase = 'releasing';
    lifetime.order?.arrange(lifetime);
    const { stack } = lifetime;
    if (!stack) closing.#finish();
    else if (stack instanceof Cleanup) closing.work = closing.#runCleanups();
    else closing.#release(stack);
  }

  async #drain(): Promise<void> {
    const { lifetime } = this;
    const nextDeparture = (): Promise<void> => new Promise((resolve) => (this.#wake = resolve));
    // Work in flight may be using a child scope, so the children wait for it.
    while (lifetime.inFlight > 0) await nextDeparture();
    const verdict = this.#settleVerdict();
    // A child needs a commit of its own.
    const ofChildren = verdict?.status === 'returned' ? undefined : verdict;
    for (const child of toArray(lifetime.members)) {
      if (child.kind !== 'scope' || child.disposed) continue;
      begin(child, ofChildren, (failed) => this.#collect(child, failed), this);
    }
    while (lifetime.members) await nextDeparture();
    this.step();
  }

  /** Work that was given up on does not commit, unless its cleanups have already begun. */
  #settleVerdict(): Verdict | undefined {
    const { lifetime } = this;
    const job =
      lifetime.pressure & GIVEN_UP && lifetime.phase === 'draining' && enclosingJob(lifetime);
    if (job && job.pressure & GIVEN_UP) overrule(lifetime, job.cancellation?.reason);
    return verdictOf(lifetime);
  }

  async #runCleanups(): Promise<void> {
    const { lifetime } = this;
    for (let cleanup = lifetime.stack; cleanup instanceof Cleanup; cleanup = lifetime.stack) {
      lifetime.remove(cleanup);
      this.#turnTo(cleanup);
      try {
        const releasing = cleanup.run(this);
        passDeadline(lifetime, cleanup);
        await releasing;
      } catch (error) {
        if (this.current === cleanup) record(lifetime, fault(error, true, lifetime));
        else this.report(error);
      }
      // It was given up on, and the close has gone on without it.
      if (this.current !== cleanup) return this.#strayEnded?.get(cleanup)?.();
      lifetime.order?.arrange(lifetime);
    }
    this.step();
  }

  #release(resource: Lifetime): void {
    resource.leave();
    this.#turnTo(resource);
    const next: Closer = (failed) => {
      this.#collect(resource, failed);
      this.step();
    };
    begin(resource, verdictOf(this.lifetime), next, this);
  }

  #collect(nested: Lifetime, failed: Failed | undefined): void {
    if (!failed) return;
    // This close may have given up on the nested one, and finished.
    if (this.lifetime.closing) record(this.lifetime, failed);
    else for (const error of failed.errors) report(nested, error);
  }

  #finish(): void {
    unwatch(this);
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    finish(this.lifetime, this.#done);
    if (this.#alsoWaiting) for (const done of this.#alsoWaiting) done(undefined);
  }

  alsoTell(done: (failed: undefined) => void): void {
    (this.#alsoWaiting ??= []).push(done);
  }

  memberLeft(): void {
    if (this.lifetime.inFlight === 0) this.#wake?.();
  }

  beforeCommit(notice: () => void): void {
    (this.#outermost.#notices ??= []).push(notice);
  }

  outcome(): Outcome {
    const outcome = showOutcome(this.lifetime);
    if (outcome.ok) for (const notice of this.#outermost.#notices?.splice(0) ?? []) notice();
    return outcome;
  }

  report(error: unknown): void {
    report(this.lifetime, error);
  }

  /** Begins a new wait, with a full budget. */
  #turnTo(entry: Entry | undefined): void {
    this.current = entry;
    if (!this.#context) return;
    this.#stopTimer?.();
    this.#stopTimer = undefined;
    watch(this);
  }

  provedSlow(): void {
    const { lifetime } = this;
    const { closeTimeout, clock } = lifetime.settings;
    if (!this.#context) {
      this.#stopTimer = startTimer(NOTICE_AFTER, () => void explainSlowClose(lifetime), clock);
    } else if (!this.current || this.current instanceof Cleanup) {
      // Not for the turn of a resource, which has the same budget for each wait of its own.
      const overrun = (): void => this.#context?.(() => void this.#overrun());
      this.#stopTimer = startTimer(closeTimeout, overrun, clock);
    }
  }

  async #overrun(): Promise<void> {
    const timer = this.#stopTimer;
    await lookInto(this.lifetime);
    if (this.#stopTimer === timer) this.giveUp((stuck) => overrunError(this.lifetime, stuck));
  }

  /**
   * Stops waiting for the present cleanup, or for the work that holds up the drain, and goes on.
   */
  giveUp(explain: (stuck: readonly string[]) => Error): void {
    const { lifetime, current } = this;
    const overdue = current ? [] : overdueIn(lifetime);
    const all = new Set<Lifetime | undefined>(overdue);
    const culprits = current ? [lifetime] : overdue.filter(({ parent }) => !all.has(parent));
    // Only the lazy itself can say who holds the leases that it waits for.
    const stuck = (lifetime.supervisor?.holders ? [lifetime] : culprits).flatMap(stuckIn);
    const failure = culprits[0] && fault(explain(pathsOf(stuck)), true);
    this.#turnTo(undefined);
    if (!failure) return;
    record(lifetime, failure);
    if (current) (this.#strayEnded ??= new Map<Entry, Stop>()).set(current, noteStray(lifetime));
    // Refusing new tasks from here on ends a chain of tasks that each start the next.
    lifetime.phase = 'releasing';
    for (const member of overdue.reverse()) {
      decide(member, failure);
      if (member.closing) member.leave();
      else member.job?.abandon();
    }
    if (current) this.step();
  }
}

/**
 * What an overrun drain gives up on: work that still runs, and members that are closing, unless on
 * a deadline no longer than this one, which they are left to enforce.
 */
function overdueIn(root: Lifetime): Lifetime[] {
  const overdue: Lifetime[] = [];
  const pending = toArray(root.members).reverse();
  for (const member of pending) {
    if (!member.closing) {
      if (member.job) overdue.push(member);
      for (const inner of toArray(member.members).reverse()) pending.push(inner);
    } else if (member.settings.closeTimeout > root.settings.closeTimeout) {
      overdue.push(member);
    }
  }
  return overdue;
}
