import type { Thrown } from '../errors/thrown.js';
import type { Ending, Lifetime } from '../kernel/index.js';
import type { Resource } from '../scope/types.js';
import { watch } from '../time/microtasks.js';
import { Attempt, type AttemptClient } from './attempt.js';
import type { Lender } from './lender.js';
import type { Value } from './value.js';

/** How long after a refresh that did not help the next may begin. */
const REFRESH_PAUSE = 1000;

/** A place for one value that all its callers share: that of a lazy, or of one key of a map. */
export class Slot<T> implements AttemptClient<T> {
  readonly resource: Resource<T>;
  readonly valueName: string | undefined;
  current: Value<T> | undefined;
  attempt: Attempt<T> | undefined;
  /** How the last attempt ended, if not with a value, and not because it was cancelled. */
  failure: Thrown | undefined;
  /** The current value, the one that is opening, and all that are on their way out. */
  values: Value<T>[] = [];
  readonly #lender: Lender<T>;

  constructor(lender: Lender<T>, resource: Resource<T>, valueName?: string) {
    this.#lender = lender;
    this.resource = resource;
    this.valueName = valueName;
  }

  /** The current value, if its time is not up. It begins a refresh that is due. */
  usable(): Value<T> | undefined {
    if (this.current?.retireIfDue()) return undefined;
    if (this.current?.wantsSuccessor && !this.attempt && this.#lender.canRefresh) {
      const attempt = this.prepare();
      attempt.isSuccessor = true;
      attempt.begin();
    }
    return this.current;
  }

  /** Whether an attempt is under way. One that has been cancelled is only rolling back. */
  get isOpening(): boolean {
    return this.attempt !== undefined && !this.attempt.value.lifetime.cancellation;
  }

  /** Joins the attempt that is under way, or makes one. */
  wait(caller: AbortSignal | Lifetime | undefined, isForLease = false): Promise<T> {
    if (this.attempt && this.isOpening) return this.attempt.wait(caller, isForLease);
    const attempt = this.prepare();
    // Before the factory runs, which may cancel the caller.
    const promise = attempt.wait(caller, isForLease);
    attempt.begin();
    return promise;
  }

  prepare(): Attempt<T> {
    const lender = this.#lender;
    const earlier = this.values.filter(
      (value) => value !== this.current && !value.isLeased && !value.isKept,
    );
    const attempt = (this.attempt = new Attempt(lender, this, earlier));
    this.failure = undefined;
    this.values.push(attempt.value);
    if ((lender.options.timeout ?? Infinity) === Infinity) watch(attempt);
    return attempt;
  }

  opened(attempt: Attempt<T>, ending: Ending<T>): void {
    if (attempt !== this.attempt) return attempt.deliver(ending);
    this.attempt = undefined;
    if (this.current) return this.#refreshed(this.current, attempt, ending);
    if (ending.status === 'returned') this.current = attempt.value;
    else if (!attempt.wasCancelled && !attempt.isRefresh) this.failure = ending;
    attempt.deliver(ending);
  }

  /** Keeps the present value, unless its successor is fit for use. */
  #refreshed(present: Value<T>, attempt: Attempt<T>, ending: Ending<T>): void {
    const { value } = attempt;
    const isFit = ending.status === 'returned' && value.isFresh;
    const kept = (this.current = isFit ? value : present);
    // A server may also answer with the same old token. Only with 0 is every use meant to refresh.
    if (!isFit || (value.wantsSuccessor && this.#lender.options.refreshAfter !== 0))
      kept.refreshAfter(REFRESH_PAUSE);
    attempt.deliver(ending);
    (isFit ? present : value).retire();
  }

  retired(value: Value<T>): void {
    if (this.current === value) this.current = undefined;
  }

  released(value: Value<T>): void {
    this.values = this.values.filter((other) => other !== value);
  }
}
