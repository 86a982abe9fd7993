import { checkDuration } from '../errors/checks.js';
import {
  Acquisition,
  close,
  decide,
  declareUse,
  DONE,
  Failure,
  handOn,
  hasAbandoned,
  outcomeOf,
  register,
  share,
  type Client,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
import type { Linked } from '../list.js';
import type { Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { nest } from '../time/nesting.js';
import type { Awaitable } from '../types.js';
import { Countdown } from './countdown.js';
import { labelFor, valueBehind, type Dependent } from './holder.js';
import { holdersOf, Lease, type Lent } from './lease.js';
import type { Lender } from './lender.js';

/** The slot or pool that decides what is done with a value. */
export interface Steward<T> {
  lent?(holder: Lifetime): void;
  /** Told that its last lease has ended, and it is still in use. */
  freed?(shared: Shared<T>): void;
  /** Told that it is out of use. */
  retired(shared: Shared<T>): void;
  releasing?(shared: Shared<T>): void;
  /** Told that nothing is left of it. */
  gone(shared: Shared<T>): void;
  /** Whether an idle value is to be kept all the same. */
  keepsIdle?(): boolean;
}

/** Takes the errors of a release, and says whether it did. */
export type Collector = (failure: Failure | undefined) => boolean;

/**
 * One value of a lazy, a map or a pool. Once it is `retired` it is lent no more, and its release
 * begins when its last lease ends.
 */
export class Shared<T> implements Client<T>, Lent, Dependent, Watched {
  watchIndex = -1;
  older: Linked | undefined;
  newer: Linked | undefined;
  state: 'opening' | 'open' | 'retired' | 'releasing' | 'gone' = 'opening';
  value!: T;
  lifetime: Lifetime | undefined;
  lastLease: Lease | undefined;
  /** Whether a value that its factory leased went out of use while it was opening. */
  isStale = false;
  /** What its cleanups will be told. */
  outcome: Ending = DONE;
  readonly #lender: Lender<T>;
  readonly #steward: Steward<T>;
  #acquisition: Acquisition<T, Scope> | undefined;
  #tell: ((ending: Ending<T>) => void) | undefined;
  #isLeftToLender = false;
  #collectors: Collector[] | undefined;
  #unshare: (() => void) | undefined;
  #age: Countdown | undefined;
  /** The first to run out, of its own age and those of the values that it was made from. */
  #expiry: Countdown | undefined;
  #idleness: Countdown | undefined;

  constructor(lender: Lender<T>, steward: Steward<T>) {
    this.#lender = lender;
    this.#steward = steward;
  }

  /** @param tell - Told how the opening went. */
  open(name: string | undefined, resource: Resource<T>, tell: (ending: Ending<T>) => void): void {
    this.#tell = tell;
    const lender = this.#lender;
    const { timeout, retry } = lender.options;
    const request = {
      label: labelFor(name, this),
      scopeOf: lender.scopeOf,
      timeout,
      retry,
      // A factory may get the next lazy of a chain, whose factory may get the next.
      resource: (scope: Scope) => nest(resource, scope) as Awaitable<T>,
      // What the failed try leased says nothing of the next.
      onRetry: () => {
        this.isStale = false;
        this.#expiry = undefined;
      },
    };
    lender.values.add(this);
    lender.countOpening(1);
    const acquisition = (this.#acquisition = new Acquisition(lender.lifetime, request, this));
    lender.inContext(() => acquisition.begin());
  }

  /** The lifetimes that are still opening, or else the open one. */
  get lifetimes(): Lifetime[] {
    return this.lifetime ? [this.lifetime] : [...(this.#acquisition?.tries ?? [])];
  }

  answer(ending: Ending<T>, lifetime: Lifetime): void {
    const tell = this.#tell;
    this.#tell = undefined;
    if (ending.status !== 'returned') {
      this.#beginRelease();
      return tell?.(ending);
    }
    this.state = 'open';
    this.value = ending.value;
    this.lifetime = lifetime;
    this.#unshare = share(ending.value);
    this.#lender.open++;
    this.#lender.countOpening(-1);
    const failure = this.#startClocks();
    tell?.(failure ?? ending);
    if (failure) this.fail(failure);
  }

  #startClocks(): Failure | undefined {
    const { options, inContext } = this.#lender;
    const { maxAge = Infinity, idleTimeout = Infinity } = options;
    let ms;
    try {
      ms = typeof maxAge === 'function' ? maxAge(this.value) : maxAge;
      // A token's time left can be less than nothing.
      if (typeof ms === 'number' && ms < 0) ms = 0;
      checkDuration('The result of maxAge', ms);
    } catch (error) {
      return Failure.of(error);
    }
    if (ms < Infinity) {
      this.expireWith((this.#age = new Countdown(ms, () => this.retire(), inContext)));
    }
    if (idleTimeout < Infinity) {
      const retire = (): unknown => this.#isKept || this.retire();
      this.#idleness = new Countdown(idleTimeout, retire, inContext);
    }
    return undefined;
  }

  expireWith(age: Countdown): void {
    if (!this.#expiry || age.left < this.#expiry.left) this.#expiry = age;
  }

  /** Told that no try is left. */
  gone(late: Failure | undefined, lastTry: Lifetime): void {
    this.#acquisition = undefined;
    if (this.lifetime) return;
    this.end(late, lastTry);
    this.#lender.countOpening(-1);
  }

  /** Whether time alone can take it out of use. */
  get isTimed(): boolean {
    return (this.#expiry ?? this.#idleness) !== undefined;
  }

  get isLeased(): boolean {
    return this.lastLease !== undefined;
  }

  get #isKept(): boolean | undefined {
    return this.isLeased || this.#steward.keepsIdle?.();
  }

  /** Whether its time is not up yet. */
  get isFresh(): boolean {
    if (this.#expiry && this.#expiry.left <= 0) return false;
    if (this.#idleness && !this.#isKept && this.#idleness.left <= 0) return false;
    return this.lifetime?.isOpen !== false;
  }

  /** Whether it can be lent. If its time is up, it is retired now. */
  isUsable(): boolean {
    if (!this.isFresh) this.retire();
    return this.state === 'open';
  }

  /** Counts its idleness from now. */
  touch(): void {
    if (this.state === 'open') this.#idleness?.restart();
  }

  /** Keeps it open until `holder`, which is open, closes. */
  lend(holder: Lifetime): T {
    const lease = new Lease(this, holder);
    register(holder, lease);
    declareUse(this.#lender.lifetime, holder, lease);
    lease.earlier = this.lastLease;
    this.lastLease = lease;
    if (lease.earlier) lease.earlier.later = lease;
    else this.#lender.countLeased(1);
    if (this.#expiry) valueBehind(holder)?.expireWith(this.#expiry);
    watch(this);
    this.#steward.lent?.(holder);
    return this.value;
  }

  provedSlow(): void {
    for (let lease = this.lastLease; lease && lease.since === undefined; lease = lease.earlier) {
      lease.since = Date.now();
    }
  }

  takeBack(lease: Lease): void {
    if (hasAbandoned(lease.holder) || !this.isFresh) this.retire();
    const { earlier, later } = lease;
    if (earlier) earlier.later = later;
    if (later) later.earlier = earlier;
    else this.lastLease = earlier;
    if (this.isLeased) return;
    this.#lender.countLeased(-1);
    this.touch();
    if (this.state === 'open') this.#steward.freed?.(this);
    else this.#release();
  }

  /** Takes it out of use. An opening is left to finish. */
  invalidate(): void {
    if (this.state === 'opening') this.isStale = true;
    else this.retire();
  }

  cancelOpening(reason: unknown): void {
    this.#acquisition?.cancel(reason);
  }

  fail(failure: Ending): void {
    if (this.outcome === DONE) this.outcome = failure;
    // The lender's close may be the one that releases it.
    decide(this.lifetime as Lifetime, failure);
    this.retire();
  }

  retire(): void {
    if (this.state !== 'open') return;
    this.state = 'retired';
    this.#age?.stop();
    this.#idleness?.stop();
    this.#steward.retired(this);
    // A value that was made from this one would hold its lease for ever.
    for (const dependent of holdersOf([this]).map(valueBehind)) {
      if (dependent) void nest((value) => value.invalidate(), dependent);
    }
    this.#release();
  }

  withdraw(isLeftToLender: boolean): void {
    this.#isLeftToLender = isLeftToLender;
    this.retire();
  }

  #release(): void {
    if (this.state !== 'retired' || this.isLeased || this.#isLeftToLender) return;
    this.#lender.open--;
    this.#beginRelease();
    const { lifetime: lender, inContext } = this.#lender;
    // Released during the lender's close, it is told what that close would have told it.
    const outcome = !lender.isOpen && this.outcome === DONE ? outcomeOf(lender) : this.outcome;
    inContext(() => {
      close(this.lifetime as Lifetime, outcome, (failure) => this.end(failure));
    });
  }

  #beginRelease(): void {
    this.state = 'releasing';
    this.#steward.releasing?.(this);
  }

  /** Calls `collector` when nothing is left of it. The first that will gets the errors. */
  whenGone(collector: Collector): void {
    (this.#collectors ??= []).push(collector);
  }

  end(failure?: Failure, source = this.lifetime as Lifetime): void {
    if (this.state !== 'gone') {
      if (this.state === 'retired') this.#lender.open--;
      this.state = 'gone';
      unwatch(this);
      this.#unshare?.();
      this.value = this.#unshare = undefined as never;
      this.#lender.values.delete(this);
      for (const collect of this.#collectors?.splice(0) ?? []) {
        if (collect(failure)) failure = undefined;
      }
      this.#steward.gone(this);
    }
    if (failure) handOn(source, failure);
  }
}
