import { startTimer, type Stop } from '../../time/timer.js';
import { closedBy, type Lifetime, type RunningJob } from '../tree/lifetime.js';

/** The time that a task gets to finish after its owner's cancellation. */
export class Grace {
  readonly #ms: number;
  #stopTimer: Stop | undefined;
  #spared: Set<Lifetime> | undefined;

  constructor(ms: number) {
    this.#ms = ms;
  }

  /** The scopes whose lazies go on opening for its sake. */
  get spared(): Set<Lifetime> {
    return (this.#spared ??= new Set());
  }

  /** Starts the clock, unless it is running. */
  begin(task: { expire(what: string): void }): void {
    const ms = this.#ms;
    this.#stopTimer ??= startTimer(ms, () => task.expire(`finish within its grace of ${ms} ms`));
  }

  /** Gives the scopes that it spared. */
  end(): Iterable<Lifetime> {
    this.#stopTimer?.();
    return this.#spared ?? [];
  }
}

/** Whether it is a value of `scope.lazy` that is opening, and has not been cancelled. */
export function isSharedOpening({ kind, parent, heldBy, cancellation }: Lifetime): boolean {
  return kind === 'value' && parent !== heldBy && !cancellation;
}

/** The grace of some task that may finish before the scope is released, and so may use its lazies. */
export function graceAround(scope: Lifetime): RunningJob['grace'] {
  // A child is closed only after all the work of its parent.
  while (scope.kind === 'scope' && scope.place === 'member' && scope.isOpen) {
    scope = scope.parent as Lifetime;
  }
  const pending = [scope];
  for (const lifetime of pending) {
    for (let member = lifetime.members; member; member = member.older as Lifetime | undefined) {
      if (member.job?.grace) return member.job.grace;
      // Nothing would ever begin a grace that spared the opening which it lies in.
      if (!isSharedOpening(member)) pending.push(member);
    }
    // The resource whose turn it is counts too, and one that has been cancelled ahead of the next.
    for (const entry of lifetime.closing ? [lifetime.closing.current, lifetime.stack] : []) {
      const resource = closedBy(entry);
      if (resource?.cancellation && resource.parent === lifetime) pending.push(resource);
    }
  }
  return undefined;
}
