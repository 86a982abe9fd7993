import { report, type Ending, type Label, type Lifetime } from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { waitFor } from '../time/signal.js';
import { Attempt, declareAwaiter } from './attempt.js';
import type { Lender } from './lender.js';
import { Shared, type Steward } from './shared.js';

/** A place for one value that all its callers share: that of a lazy, or of one key of a map. */
export class Slot<T> implements Steward<T> {
  current: Shared<T> | undefined;
  attempt: Attempt<T> | undefined;
  /** The current value, the one that is opening, and all that are on their way out. */
  readonly values = new Map<Shared<T>, Attempt<T> | undefined>();
  protected readonly lender: Lender<T>;
  readonly #resource: Resource<T>;
  readonly #label: Label;

  constructor(lender: Lender<T>, resource: Resource<T>, label?: Label) {
    this.lender = lender;
    this.#resource = resource;
    this.#label = label;
  }

  /** The current value, if its time is not up. */
  usable(): Shared<T> | undefined {
    return this.current?.isUsable() ? this.current : undefined;
  }

  lease(holder: Lifetime): Promise<T> {
    const shared = this.usable();
    return shared ? Promise.resolve(shared.lend(holder)) : this.wait(holder, holder);
  }

  /** Joins the attempt that is under way, or makes one. */
  wait(caller: AbortSignal | Lifetime | undefined, holder?: Lifetime): Promise<T> {
    const attempt = (this.attempt ??= new Attempt(this.lender.lifetime));
    const wait = attempt.wait(caller, holder);
    if (caller && 'serial' in caller) declareAwaiter(wait as never, caller);
    if (!attempt.shared) this.begin();
    return wait.promise;
  }

  /** Runs the factory, as soon as the releases that have begun are over. */
  begin(): void {
    const attempt = (this.attempt ??= new Attempt(this.lender.lifetime));
    const { queuedBehind } = attempt;
    for (const earlier of this.values.keys()) if (!earlier.isLeased) queuedBehind.add(earlier);
    const shared = (attempt.shared = new Shared(this.lender, this));
    this.values.set(shared, attempt);
    if ((this.lender.options.timeout ?? Infinity) === Infinity) attempt.explainIfSlow();
    // The wait is part of the opening, so that the timeout and a cancellation end it too.
    const open: Resource<T> = (scope) =>
      queuedBehind.size > 0 ? this.#openAfter(queuedBehind, scope) : this.#resource(scope);
    shared.open(this.#label, open);
  }

  async #openAfter(earlier: ReadonlySet<Shared<T>>, scope: Scope): Promise<T> {
    for (const shared of earlier) {
      await waitFor((done) => (shared.whenGone(() => (done(), false)), () => {}), scope.signal);
    }
    scope.signal.throwIfAborted();
    return await this.#resource(scope);
  }

  answered(shared: Shared<T>, ending: Ending<T>): void {
    const attempt = this.values.get(shared) as Attempt<T>;
    this.values.set(shared, undefined);
    if (attempt === this.attempt) {
      if (ending.status === 'returned' && shared.isStale && !attempt.isSecond) {
        // What it was made from is already out of use. Only once, or it might never end.
        attempt.isSecond = true;
        shared.retire();
        return this.begin();
      }
      this.attempt = undefined;
      this.settled(shared, ending);
    }
    const wasHeard = attempt.answer(ending);
    if (ending.status === 'failed' && !wasHeard) report(this.lender.lifetime, ending.error);
    if (shared.isStale) shared.retire();
  }

  /** Told how the current attempt went, before its callers are. */
  protected settled(shared: Shared<T>, ending: Ending<T>): void {
    if (ending.status === 'returned') this.current = shared;
  }

  retired(shared: Shared<T>): void {
    if (this.current === shared) this.current = undefined;
  }

  gone(shared: Shared<T>): void {
    this.values.delete(shared);
    for (const attempt of this.values.values()) attempt?.queuedBehind.delete(shared);
  }
}
