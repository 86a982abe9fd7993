import {
  cancelled,
  Cleanup,
  closeValue,
  decide,
  declareUse,
  fail,
  Failure,
  handOn,
  hasStrays,
  openValue,
  outliveLender,
  register,
  report,
  share,
  stackValue,
  type Ending,
  type Lifetime,
  type Supervisor,
} from '../kernel/index.js';
import type { Linked } from '../list.js';
import { Countdown } from '../time/countdown.js';
import { afterMicrotasks, unwatch, watch, type Watched } from '../time/microtasks.js';
import { nest } from '../time/nesting.js';
import type { Stop } from '../time/timer.js';
import { valueBehind, type Dependent } from './holder.js';
import { dateLeases, holdersOf, Lease, leasesIn, type Leasable } from './lease.js';
import type { Lender } from './lender.js';
import { closerOf, onExitOf } from './transaction.js';

/** The slot or pool that decides what is done with a value. */
export interface ValueClient<T> {
  lent?(): void;
  /** Told that its last lease has ended, and it is still in use. */
  freed?(value: Value<T>): void;
  /** Told that it is out of use. */
  retired(value: Value<T>): void;
  releasing?(value: Value<T>): void;
  released(value: Value<T>): void;
  /** Whether an idle value is to be kept all the same. */
  keepsIdle?(): boolean;
}

/** Is offered the errors of a release, and says whether it has taken them. */
type ReleaseListener = (failure?: Failure) => boolean;

/**
 * One value of a lazy, a map or a pool. Once it is `retired` it is lent no more, and its release
 * begins when its last lease ends.
 */
export class Value<T> implements Supervisor, Leasable, Dependent, Watched {
  watchIndex = -1;
  older: Linked | undefined;
  newer: Linked | undefined;
  readonly lifetime: Lifetime;
  phase: Leasable['phase'] = 'opening';
  value!: T;
  /** Present while a `get()` has nothing to do but return it. */
  ready: Promise<T> | undefined;
  lastLease: Lease | undefined;
  /** Whether something that it is made from has gone out of use. */
  isStale = false;
  readonly #lender: Lender<T>;
  readonly #client: ValueClient<T>;
  /** The lifetime that its factory was given. */
  #resource: Lifetime | undefined;
  #listeners: ReleaseListener[] | undefined;
  #hasOwnEnd = false;
  #isTainted = false;
  #unshare: Stop | undefined;
  #stopPulse: Stop | undefined;
  #age: Countdown | undefined;
  #idleness: Countdown | undefined;
  #refresh: Countdown | undefined;
  #isDue = false;
  /** The first to run out of the ages of the values that it is made from. */
  #expiry: Countdown | undefined;

  constructor(lender: Lender<T>, client: ValueClient<T>) {
    this.#lender = lender;
    this.#client = client;
    this.lifetime = openValue(lender.lifetime, this, lender.options.closeTimeout);
    lender.values.add(this);
  }

  /** Told that its factory is about to run. What an earlier try leased says nothing of the next. */
  willOpen(): void {
    this.isStale = false;
    this.#expiry = undefined;
  }

  /** Told how its opening went, and gives what its callers are to hear. */
  opened(ending: Ending<T>, resource: Lifetime): Ending<T> {
    const { lifetime } = this;
    const { options, inContext } = this.#lender;
    this.#resource = resource;
    if (ending.status !== 'returned') return this.#discard(ending);
    const maxAge = this.#lender.timeFor('maxAge', ending.value);
    if (typeof maxAge !== 'number') return this.#discard(maxAge);
    const refreshAfter = this.#lender.timeFor('refreshAfter', ending.value);
    if (typeof refreshAfter !== 'number') return this.#discard(refreshAfter);
    // Those were the user's functions, which may have reset or failed it.
    const cancellation = lifetime.cancellation ?? resource.cancellation;
    if (cancellation) return this.#discard(cancelled(cancellation.reason));

    const { idleTimeout = Infinity } = options;
    const retireIfIdle = (): unknown => this.#isNeeded || this.retire();
    if (maxAge < Infinity) this.#age = new Countdown(maxAge, () => this.retire(), inContext);
    if (idleTimeout < Infinity)
      this.#idleness = new Countdown(idleTimeout, retireIfIdle, inContext);
    if (refreshAfter < Infinity) this.refreshAfter(refreshAfter);
    if (!(this.#age ?? this.#idleness ?? this.#refresh ?? this.#expiry))
      this.ready = Promise.resolve(ending.value);
    stackValue(lifetime);
    this.phase = 'open';
    this.value = ending.value;
    this.#unshare = share(ending.value);
    this.#lender.open++;
    return ending;
  }

  #discard(ending: Ending<never>): Ending<T> {
    decide(this.lifetime, ending);
    closeValue(this.lifetime);
    return ending;
  }

  expireWith(age: Countdown): void {
    if (!this.#expiry || age.left < this.#expiry.left) this.#expiry = age;
    this.ready = undefined;
  }

  /** Whether its next use is to open a successor. That would commit a transaction in mid-request. */
  get wantsSuccessor(): boolean {
    if (!this.#refresh) return false;
    return (this.#isDue || this.#refresh.left <= 0) && !this.isTransaction;
  }

  refreshAfter(ms: number): void {
    this.#refresh?.stop();
    this.#isDue = false;
    this.#refresh = new Countdown(ms, () => (this.#isDue = true), this.#lender.inContext);
  }

  get name(): string {
    return this.lifetime.name;
  }

  get isInCheck(): boolean {
    return this.phase === 'open' && this.lifetime.members !== undefined;
  }

  get isLeased(): boolean {
    return this.lastLease !== undefined;
  }

  /** Whether being idle is no reason to retire it. Its only task is that of `validate`. */
  get #isNeeded(): boolean {
    return this.isLeased || this.lifetime.inFlight > 0 || this.#client.keepsIdle?.() === true;
  }

  /** Whether nothing calls for it to be retired. */
  get isFresh(): boolean {
    return !this.#hasEnded && !this.isStale && !(this.#expiry && this.#expiry.left <= 0);
  }

  get #hasEnded(): boolean {
    if (!this.#resource?.isOpen || (this.#age && this.#age.left <= 0)) return true;
    return this.#idleness !== undefined && !this.#isNeeded && this.#idleness.left <= 0;
  }

  /** Retires it if its time is up. Returns whether it is out of use. */
  retireIfDue(): boolean {
    if (this.phase === 'open' && !this.isFresh) {
      if (this.#hasEnded) this.retire();
      else this.invalidate();
    }
    return this.phase !== 'open';
  }

  /** Counts its idleness from now. */
  touch(): void {
    if (this.phase === 'open') this.#idleness?.restart();
  }

  /** Keeps it open until `holder`, which is open, closes. */
  lend(holder: Lifetime): T {
    if (!this.isLeased) this.#lender.countLeased(1);
    const lease = new Lease(this, holder);
    register(holder, lease);
    declareUse(this.#lender.lifetime, holder, lease);
    if (this.#age) valueBehind(holder)?.expireWith(this.#age);
    if (this.#expiry && !this.isTransaction) valueBehind(holder)?.expireWith(this.#expiry);
    watch(this);
    this.#client.lent?.();
    this.#lender.waitlist?.refuseDeadlockedBy(holder);
    return this.value;
  }

  provedSlow(): void {
    dateLeases(this);
  }

  holders(): Lifetime[] {
    return this.lifetime.isOpen ? holdersOf([this]) : [];
  }

  takeBack(lease: Lease): void {
    if (hasStrays(lease.holder)) this.taint();
    this.retireIfDue();
    lease.end();
    if (this.isLeased) return lease.isKept ? undefined : this.#releaseIfFree();
    if (this.#hasLeftLender) return this.#releaseIfFree(lease.holder);
    this.#lender.countLeased(-1);
    this.touch();
    if (this.phase === 'open') this.#client.freed?.(this);
    else this.#releaseIfFree();
  }

  /** Told that abandoned work may still be using it, and so all that it is made from. */
  taint(): void {
    this.#isTainted = true;
    this.invalidate();
  }

  get #onExit(): Cleanup | undefined {
    return this.#hasOwnEnd ? undefined : onExitOf(this.lifetime);
  }

  get isTransaction(): boolean {
    return this.#onExit !== undefined;
  }

  /** Whether it is retired, but not to be released before a transaction has ended. */
  get isKept(): boolean {
    if (this.phase !== 'retired') return false;
    for (let lease = this.lastLease; lease; lease = lease.earlier) if (lease.isKept) return true;
    return this.isTransaction;
  }

  /** Takes it out of use for a reason that is not its own. An opening is left to finish. */
  invalidate(): void {
    this.isStale = true;
    this.ready = undefined;
    if (this.phase !== 'open' || !this.isTransaction) this.#withdraw();
    if (this.phase === 'open' || this.isKept) this.#keepSources();
  }

  /** Takes it out of use for a reason of its own. */
  retire(): void {
    if (this.phase !== 'open') return;
    this.#hasOwnEnd = true;
    this.#withdraw();
  }

  taskFailed(failure: Failure, source: Lifetime): void {
    const { lifetime: lender } = this.#lender;
    // A close that was about to commit it must not succeed without it.
    const closer = this.isTransaction ? closerOf(lender) : lender;
    const isAwaited = !closer.isOpen;
    this.#hasOwnEnd = true;
    decide(this.lifetime, failure);
    if (isAwaited) fail(closer, failure, source);
    this.#withdraw();
    if (!isAwaited) report(source, failure.error);
  }

  lenderWillClose(): void {
    if (this.phase === 'opening' || this.phase === 'releasing') closeValue(this.lifetime);
    else this.#withdraw();
  }

  #withdraw(): void {
    if (this.phase !== 'open') return this.#releaseIfFree();
    this.phase = 'retired';
    this.#age?.stop();
    this.#idleness?.stop();
    this.#refresh?.stop();
    this.#client.retired(this);
    // A value that was made from this one would hold its lease for ever.
    for (const dependent of holdersOf([this]).map(valueBehind)) {
      if (dependent) void nest((value) => value.invalidate(), dependent);
    }
    this.#releaseIfFree();
  }

  #releaseIfFree(lastHolder?: Lifetime): void {
    const { lifetime, awaitsLeases, inContext } = this.#lender;
    if (this.phase !== 'retired') return;
    if (this.isLeased) return this.#leaveIfKept();
    // It can have become a transaction since it was invalidated.
    if (lifetime.isOpen && this.isTransaction) return this.#keepSources();
    // A close that waits for no lease comes to each value in its turn.
    if (lifetime.isOpen || awaitsLeases) inContext(() => closeValue(this.lifetime, lastHolder));
  }

  get #hasLeftLender(): boolean {
    return this.phase === 'retired' && !this.lifetime.place;
  }

  /** A closing lender may go on without a value that only transactions keep, unless it is one too. */
  #leaveIfKept(): void {
    const lender = this.#lender;
    if (lender.lifetime.isOpen || this.#hasLeftLender) return;
    for (let lease = this.lastLease; lease; lease = lease.earlier) if (!lease.isKept) return;
    if (this.isTransaction || !outliveLender(this.lifetime)) return;
    lender.values.delete(this);
    lender.countLeased(-1);
  }

  /** Marks its leases on retired values as a transaction's, so that no reset waits for them. */
  #keepSources(): void {
    const onExit = this.#onExit;
    if (onExit) (onExit.watchers ??= new Set()).add(this);
    if (this.phase === 'retired') this.#listeners?.splice(0).forEach((listener) => listener());
    for (const lease of leasesIn(this.lifetime)) {
      if (lease.isKept || lease.of.phase !== 'retired') continue;
      lease.isKept = true;
      void nest((source) => source.invalidate?.(), lease.of);
    }
  }

  /** The `onExit` that made it a transaction can be that of a task in it, and so not the last word. */
  exitRan(): void {
    afterMicrotasks(() => this.invalidate());
  }

  /** Calls `listener` when it has been released, or is found to be kept. */
  whenReleased(listener: ReleaseListener): void {
    (this.#listeners ??= []).push(listener);
  }

  willClose(): void {
    const { isOpen, owner } = this.#lender.lifetime;
    if (this.phase !== 'opening') this.#lender.open--;
    this.phase = 'releasing';
    // Work that the owner has abandoned may have got it with a plain `get()`.
    if (this.#isTainted || (!isOpen && owner && hasStrays(owner))) {
      for (const { of: source } of leasesIn(this.lifetime)) source.taint?.();
    }
    this.#unshare?.();
    this.#stopPulse = this.#lender.pulses?.release(this.lifetime, () => this.closed(undefined));
    this.#client.releasing?.(this);
  }

  closed(failure: Failure | undefined): void {
    this.phase = 'released';
    unwatch(this);
    this.#stopPulse?.();
    this.value = this.ready = this.#unshare = undefined as never;
    this.#lender.values.delete(this);
    for (const listener of this.#listeners?.splice(0) ?? []) {
      if (listener(failure)) failure = undefined;
    }
    this.#client.released(this);
    if (failure) handOn(this.lifetime, failure, this.#resource);
  }
}
