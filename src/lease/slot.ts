import { report, type Ending, type Lifetime } from '../kernel/index.js';
import type { Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { waitFor } from '../time/signal.js';
import { Attempt } from './attempt.js';
import type { Lender } from './lender.js';
import { Shared, type Steward } from './shared.js';

/** A place for one value that all its callers share: that of a lazy, or of one key of a map. */
export class Slot<T> implements Steward<T> {
  current: Shared<T> | undefined;
  attempt: Attempt<T> | undefined;
  /** The current value, the one that is opening, and all that are on their way out. */
  values: Shared<T>[] = [];
  protected readonly lender: Lender<T>;
  readonly #resource: Resource<T>;
  readonly #name: string | undefined;

  constructor(lender: Lender<T>, resource: Resource<T>, name?: string) {
    this.lender = lender;
    this.#resource = resource;
    this.#name = name;
  }

  /** The current value, if its time is not up. */
  usable(): Shared<T> | undefined {
    return this.current?.isUsable() ? this.current : undefined;
  }

  /** Joins the attempt that is under way, or makes one. */
  wait(caller: AbortSignal | Lifetime | undefined, holder?: Lifetime): Promise<T> {
    // An attempt that the owner's close has cancelled is only rolling back.
    const { cancellation } = this.lender.lifetime;
    if (cancellation && this.attempt?.shared?.lifetimes.at(-1)?.cancellation) {
      this.attempt.shared.cancelOpening(cancellation.reason);
      this.attempt = undefined;
    }
    const attempt = (this.attempt ??= new Attempt(this.lender.lifetime));
    const wait = attempt.wait(caller, holder);
    if (!attempt.shared) this.begin();
    return wait.promise;
  }

  /** Runs the factory, as soon as the releases that have begun are over. */
  begin(): void {
    const attempt = (this.attempt ??= new Attempt(this.lender.lifetime));
    const earlier = (attempt.queuedBehind = this.values.filter(({ isLeased }) => !isLeased));
    const shared = (attempt.shared = new Shared(this.lender, this));
    this.values.push(shared);
    if ((this.lender.options.timeout ?? Infinity) === Infinity) attempt.explainIfSlow();
    // The wait is part of the opening, so that the timeout and a cancellation end it too.
    const open = earlier.length > 0 && ((scope: Scope) => this.#openAfter(earlier, scope));
    shared.open(this.#name, open || this.#resource, (ending) =>
      this.answered(attempt, shared, ending),
    );
  }

  async #openAfter(earlier: Shared<T>[], scope: Scope): Promise<T> {
    for (let shared; (shared = earlier.at(-1)); earlier.pop()) {
      if (shared.state === 'gone') continue;
      await waitFor((done) => (shared.whenGone(() => (done(), false)), () => {}), scope.signal);
    }
    scope.signal.throwIfAborted();
    return await this.#resource(scope);
  }

  protected answered(attempt: Attempt<T>, shared: Shared<T>, ending: Ending<T>): void {
    if (attempt === this.attempt) {
      if (ending.status === 'returned' && shared.isStale && !attempt.isSecond) {
        // What it was made from is already out of use. Only once, or it might never end.
        attempt.isSecond = true;
        // Begun first, since a cleanup of the stale value may reset or dispose the lazy.
        this.begin();
        return shared.retire();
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
    this.values = this.values.filter((other) => other !== shared);
  }
}
