import { checkDuration } from '../errors/checks.js';
import { defineHidden } from '../errors/classes.js';
import {
  Acquisition,
  Cleanup,
  close,
  declareUse,
  DONE,
  Failed,
  fault,
  handOn,
  hasStrays,
  register,
  share,
  type Awaitable,
  type Client,
  type Ending,
  type Label,
  type Lifetime,
  type Verdict,
} from '../kernel/index.js';
import { link, toArray, unlink } from '../list.js';
import type { Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { nest } from '../time/nesting.js';
import { Countdown } from './countdown.js';
import type { Lease, Lender, Lent } from './lender.js';

/** The slot or pool that decides what is done with a value. */
export interface Steward<T> {
  /** Told how the opening went. */
  answered(shared: Shared<T>, ending: Ending<T>): void;
  /** Told that it is out of use. */
  retired(shared: Shared<T>): void;
  /** Told that its last lease has ended, and it is still in use. */
  freed?(shared: Shared<T>): void;
  /** Told that nothing is left of it. */
  gone(shared: Shared<T>): void;
  /** Whether an idle value is to be kept all the same. */
  keepsIdle?(): boolean;
}

/** Takes the errors of a release, and says whether it did. */
export type Collector = (failed: Failed | undefined) => boolean;

type State = 'opening' | 'open' | 'retired' | 'releasing' | 'gone';

/** The value that each open resource of a lender is, or each try at one is to be. */
const valueOf = new WeakMap<Lifetime, { invalidate(): void }>();

/**
 * One value of a lazy, a map or a pool. Once it is `retired` it is lent no more, and its release
 * begins when its last lease ends.
 */
export class Shared<T> implements Client<T>, Lent {
  state: State = 'opening';
  value!: T;
  lifetime: Lifetime | undefined;
  /** Whether a value that its factory leased went out of use while it was opening. */
  isStale = false;
  /** Whether it was retired for a failure of its own. */
  hasFailed = false;
  readonly #lender: Lender<T>;
  readonly #steward: Steward<T>;
  #acquisition: Acquisition<T, Scope> | undefined;
  #leases: Lease | undefined;
  #endLease: ((lease: Lease) => void) | undefined;
  #verdict: Verdict = DONE;
  #isLeftToLender = false;
  #collectors: Collector[] = [];
  #unshare: (() => void) | undefined;
  #age: Countdown | undefined;
  #idleness: Countdown | undefined;

  constructor(lender: Lender<T>, steward: Steward<T>) {
    this.#lender = lender;
    this.#steward = steward;
  }

  open(label: Label, resource: Resource<T>): void {
    const lender = this.#lender;
    const { timeout, retry } = lender.options;
    const face = (lifetime: Lifetime): Scope => {
      valueOf.set(lifetime, this);
      return lender.face(lifetime);
    };
    // A factory may get the next lazy of a chain, whose factory may get the next.
    const request = {
      label,
      face,
      timeout,
      retry,
      resource: (scope: Scope) => nest(resource, scope) as Awaitable<T>,
    };
    lender.values.add(this);
    lender.countOpening(1);
    const acquisition = (this.#acquisition = new Acquisition(lender.lifetime, request, this));
    lender.inContext(() => acquisition.begin());
  }

  #become(state: State): void {
    this.#count(-1);
    this.state = state;
    this.#count(1);
  }

  #count(change: 1 | -1): void {
    if (this.state === 'releasing') this.#lender.releasing += change;
    else if (this.state === 'open' || this.state === 'retired') this.#lender.open += change;
  }

  /** The lifetimes that are still opening, or else the open one. */
  get lifetimes(): Lifetime[] {
    return this.lifetime ? [this.lifetime] : [...(this.#acquisition?.tries ?? [])];
  }

  answer(ending: Ending<T>, lifetime: Lifetime): void {
    if (ending.status !== 'returned') {
      this.#become('releasing');
      return this.#steward.answered(this, ending);
    }
    this.#become('open');
    this.value = ending.value;
    this.lifetime = lifetime;
    this.#unshare = share(ending.value);
    this.#lender.countOpening(-1);
    const failed = this.#startAgeing();
    this.#steward.answered(this, failed ?? ending);
    if (failed) this.fail(failed);
    this.touch();
  }

  #startAgeing(): Failed | undefined {
    const { maxAge = Infinity } = this.#lender.options;
    try {
      const ms = typeof maxAge === 'function' ? maxAge(this.value) : maxAge;
      // A token's time left can be less than nothing.
      if (!(typeof ms === 'number' && ms < 0)) checkDuration('The result of maxAge', ms);
      if (ms !== Infinity) this.#age = new Countdown(Math.max(ms, 0), () => this.retire());
      return undefined;
    } catch (error) {
      return new Failed([fault(error)]);
    }
  }

  /** Told that no try is left. */
  gone(late: Failed | undefined, lastTry: Lifetime): void {
    this.#acquisition = undefined;
    if (this.lifetime) return;
    this.#end(late, lastTry);
    this.#lender.countOpening(-1);
  }

  get isFresh(): boolean {
    const hasIdled = this.#idleness?.isOver && !this.#steward.keepsIdle?.();
    return !hasIdled && !this.#age?.isOver && !this.lifetime?.disposed;
  }

  /** Whether it can be lent. If its time is up, it is retired now. */
  isUsable(): boolean {
    if (!this.isFresh) this.retire();
    return this.state === 'open';
  }

  /** Counts its idleness from now. */
  touch(): void {
    const { idleTimeout = Infinity } = this.#lender.options;
    if (idleTimeout === Infinity) return;
    this.#idleness?.stop();
    this.#idleness = undefined;
    if (this.#leases || this.state !== 'open') return;
    this.#lender.inContext(() => {
      this.#idleness = new Countdown(
        idleTimeout,
        () => this.#steward.keepsIdle?.() || this.retire(),
      );
    });
  }

  get isLeased(): boolean {
    return this.#leases !== undefined;
  }

  get leases(): Lease[] {
    return toArray(this.#leases);
  }

  holders(most?: number): Lifetime[] {
    return toArray(this.#leases, most).map(({ holder }) => holder);
  }

  /** Keeps it open until `holder`, which is open, closes. */
  lend(holder: Lifetime): T {
    const { lifetime } = this.#lender;
    const lease = { holder, since: Date.now(), older: undefined, newer: undefined };
    const cleanup = new Cleanup('adopt', (this.#endLease ??= this.#makeEndLease()), lease);
    register(holder, cleanup);
    declareUse(lifetime, holder, cleanup);
    if (!this.#leases) this.#lender.countLeased(1);
    this.#leases = link<Lease>(this.#leases, lease);
    this.touch();
    return this.value;
  }

  #makeEndLease(): (lease: Lease) => void {
    const end = (lease: Lease): void => {
      if (hasStrays(lease.holder)) this.retire();
      this.#leases = unlink(this.#leases, lease);
      if (this.#leases) return;
      this.#lender.countLeased(-1);
      this.touch();
      if (this.state === 'retired') this.#release();
      else if (this.isUsable()) this.#steward.freed?.(this);
    };
    defineHidden(end, 'name', `lease on ${this.#lender.lifetime.name}`);
    return end;
  }

  /** Takes it out of use. An opening is left to finish. */
  invalidate(): void {
    if (this.state === 'opening') this.isStale = true;
    else this.retire();
  }

  cancelOpening(reason: unknown): void {
    this.#acquisition?.cancel(reason);
  }

  fail(failure: Verdict): void {
    this.hasFailed = true;
    if (this.#verdict === DONE) this.#verdict = failure;
    this.retire();
  }

  retire(): void {
    if (this.state !== 'open') return;
    this.#stopLending();
    if (!this.#leases) this.#release();
  }

  withdraw(): void {
    if (this.state !== 'open') return;
    this.#isLeftToLender = true;
    this.#stopLending();
  }

  #stopLending(): void {
    this.#become('retired');
    this.#age?.stop();
    this.#idleness?.stop();
    this.#steward.retired(this);
    // A value that was made from this one would hold its lease for ever.
    for (let holder of this.holders()) {
      while (holder.kind === 'resource' && !valueOf.has(holder)) holder = holder.parent as Lifetime;
      const dependent = valueOf.get(holder);
      if (dependent) void nest((value) => value.invalidate(), dependent);
    }
  }

  #release(): void {
    if (this.state !== 'retired' || this.#isLeftToLender) return;
    this.#become('releasing');
    this.#lender.inContext(() => {
      close(this.lifetime as Lifetime, this.#verdict, (failed) => this.#end(failed));
    });
  }

  /** Calls `collector` when nothing is left of it. The first that will gets the errors. */
  whenGone(collector: Collector): void {
    this.#collectors.push(collector);
  }

  forget(): void {
    this.#end(undefined);
  }

  #end(failed: Failed | undefined, source = this.lifetime as Lifetime): void {
    const lender = this.#lender;
    let unclaimed = failed;
    if (this.state !== 'gone') {
      this.#become('gone');
      this.value = undefined as T;
      this.#unshare?.();
      this.#unshare = undefined;
      lender.values.delete(this);
      for (const collect of this.#collectors.splice(0))
        if (collect(unclaimed)) unclaimed = undefined;
      this.#steward.gone(this);
    }
    if (unclaimed) handOn(source, unclaimed);
  }
}
