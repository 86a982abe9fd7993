import { checkDuration, checkNumber } from '../errors/checks.js';
import { DeadlockError, TimeoutError, withCode } from '../errors/classes.js';
import { plain, printablePath } from '../errors/text.js';
import type { Thrown } from '../errors/thrown.js';
import {
  CancelListener,
  enclosingScope,
  Promised,
  traceWait,
  type Lifetime,
} from '../kernel/index.js';
import { Queue, toArray, type Linked } from '../list.js';
import { watch, type Watched } from '../time/microtasks.js';
import { startTimer, type Stop } from '../time/timer.js';
import { leasesOn, type Leasable } from './lease.js';
import type { Pulses } from './pulses.js';
import type { LeaseStats, SemaphoreOptions } from './types.js';

export const WAIT_CHECKS = {
  waitTimeout: checkDuration,
  maxWaiting: /* @__PURE__ */ checkNumber(
    'a whole number from 0',
    (count) => count >= 0 && Math.floor(count) === count,
  ),
};

export interface AttemptView {
  readonly waiters: ReadonlySet<unknown>;
  readonly retried: Thrown | undefined;
}

/** A pool, a map or a semaphore, as its borrowers see it. */
export interface Lending {
  readonly lifetime: { readonly name: string; readonly kind: string };
  /** All that takes up room. */
  readonly values: Queue<Leasable>;
  readonly open: number;
  readonly leased: number;
  readonly attempts: Iterable<AttemptView>;
  readonly pulses?: Pulses | undefined;
}

/** A borrower who waits for a pool's value, for room in a map, or for a permit. */
export class Borrower<T> extends Promised<T> implements Linked {
  older: Borrower<T> | undefined;
  newer: Linked | undefined;
  isWaiting = true;
  /** Told when it has left the list, for whatever reason. */
  onLeave: (() => void) | undefined;
  /** Present once it has proved slow. */
  stopWatching: Stop | undefined;
  readonly #list: Waitlist<T>;
  readonly #listener: CancelListener;

  constructor(list: Waitlist<T>, holder: Lifetime) {
    super();
    this.#list = list;
    this.#listener = new CancelListener(holder, (reason) => this.fail(reason));
  }

  get holder(): Lifetime {
    return this.#listener.lifetime;
  }

  /** Leaves the list, and returns whether it can still take a lease. */
  leave(): boolean {
    const { holder } = this;
    this.isWaiting = false;
    this.#list.delete(this);
    this.#listener.stop();
    this.stopWatching?.();
    this.onLeave?.();
    // An abort listener that ran ahead of its own may have freed a value.
    if (holder.cancellation) this.reject(holder.cancellation.reason);
    return !holder.cancellation;
  }

  fail(error: unknown): void {
    this.reject(error);
    this.leave();
  }
}

/** The borrowers who wait for one lender, in order. It explains their waits. */
export class Waitlist<T> extends Queue<Borrower<T>> implements Watched {
  watchIndex = -1;
  readonly waitTimeout: number;
  readonly #max: number;
  readonly #maxWaiting: number;
  readonly #lender: Lending;
  /** The slow borrowers in or beneath each lifetime: those whom a new lease of it could shut out. */
  readonly #beneath = new Map<Lifetime, Set<Borrower<T>>>();

  constructor(lender: Lending, max: number, options: SemaphoreOptions | undefined) {
    super();
    this.#lender = lender;
    this.#max = max;
    this.#maxWaiting = options?.maxWaiting ?? Infinity;
    this.waitTimeout = options?.waitTimeout ?? 30_000;
  }

  get hasRoom(): boolean {
    return this.#lender.values.size < this.#max;
  }

  get stats(): LeaseStats {
    const { open, leased, attempts } = this.#lender;
    let waiting = this.size;
    for (const { waiters } of attempts) waiting += waiters.size;
    return { open, leased, waiting };
  }

  join(holder: Lifetime): Borrower<T> {
    const borrower = new Borrower(this, holder);
    this.add(borrower);
    watch(this);
    return borrower;
  }

  /**
   * Gives what a borrower who has just joined is to await, once its lender has done all that it can.
   *
   * @param inLine - How many wait for more than `max` can provide for, even if it is slow to.
   */
  admit(borrower: Borrower<T>, inLine = this.#lender.leased + this.size - this.#max): Promise<T> {
    const { holder, promise } = borrower;
    this.#refuseIfDeadlocked(borrower);
    if (borrower.isWaiting && inLine > this.#maxWaiting) borrower.fail(this.#fullFor(holder));
    return borrower.isWaiting ? traceWait(this.#lender.lifetime, holder, promise) : promise;
  }

  /** Lends something to the borrower who has waited longest. Returns whether there was one. */
  serve(lent: { lend(holder: Lifetime): T }): boolean {
    for (let borrower = this.oldest; borrower; borrower = this.oldest) {
      if (!borrower.leave()) continue;
      borrower.resolve(lent.lend(borrower.holder));
      return true;
    }
    return false;
  }

  provedSlow(): void {
    const newcomers = [];
    for (
      let borrower = this.newest;
      borrower && !borrower.stopWatching;
      borrower = borrower.older
    ) {
      newcomers.push(borrower);
    }
    for (const borrower of newcomers.reverse()) {
      borrower.stopWatching = this.#watchOver(borrower);
      this.#refuseIfDeadlocked(borrower);
    }
  }

  /** Does for a borrower what is too dear for one that is served at once. */
  #watchOver(borrower: Borrower<T>): Stop {
    const beneath = this.#beneath;
    const lifetimes: Lifetime[] = [];
    for (let above: Lifetime | undefined = borrower.holder; above; above = above.parent) {
      lifetimes.push(above);
      beneath.set(above, (beneath.get(above) ?? new Set<Borrower<T>>()).add(borrower));
    }
    const stopLooking = this.#lender.pulses?.watch();
    const stopTimer = startTimer(this.waitTimeout, () => borrower.fail(this.#timeoutFor(borrower)));
    return () => {
      stopTimer();
      stopLooking?.();
      for (const lifetime of lifetimes) {
        const borrowers = beneath.get(lifetime);
        if (borrowers?.delete(borrower) && borrowers.size === 0) beneath.delete(lifetime);
      }
    };
  }

  refuseAll(error: () => Error): void {
    while (this.oldest) this.oldest.fail(error());
  }

  /** Fails a borrower whose own scope, and those above it, hold every value. */
  #refuseIfDeadlocked(borrower: Borrower<T>): void {
    const { leased, values } = this.#lender;
    if (leased < this.#max || !borrower.isWaiting) return;
    for (let value = values.oldest; value; value = value.newer as Leasable | undefined) {
      if (!isHeldAbove(value, borrower.holder)) return;
    }
    const message =
      `${pathOfScope(borrower.holder)} can never get a lease on ${this.#name}: its own scope and ` +
      `those above it hold all ${this.#max}. Take each lease in a task or scope of its own, or ` +
      'pass the value down.';
    borrower.fail(new DeadlockError(message));
  }

  /** The same, for each borrower whom a new lease of `holder` may have shut out. */
  refuseDeadlockedBy(holder: Lifetime): void {
    if (this.#beneath.size === 0 || this.#lender.leased < this.#max) return;
    for (const borrower of this.#beneath.get(enclosingScope(holder)) ?? []) {
      this.#refuseIfDeadlocked(borrower);
    }
  }

  /** It names no holders, since a refusal under overload must cost little. */
  #fullFor(holder: Lifetime): Error {
    const message =
      `${pathOfScope(holder)} was refused a lease on ${this.#name}: all ${this.#max} are taken, ` +
      `and no more than ${this.#maxWaiting} may wait.`;
    return withCode(new Error(message), 'TENURE_FULL');
  }

  #timeoutFor({ holder: scope }: Borrower<T>): Error {
    const { leased, open, attempts } = this.#lender;
    const values = toArray(this.#lender.values.newest);
    const opening = values.filter(({ phase }) => phase === 'opening').length;
    const closing = values.length - open - opening;
    const checked = values.filter(({ isInCheck }) => isInCheck);
    const checks = checked.length > 0 ? ` ${checked.length} in validate,` : '';
    const state =
      leased === this.#max
        ? `All ${leased} are leased`
        : `It has ${opening} opening,${checks} ${closing} closing and ${leased} leased`;
    const retried = [...attempts].find((attempt) => attempt.retried)?.retried;
    const now = Date.now();
    const longest = leasesOn(values.reverse())
      .map(({ holder, since = now }) => ({ holder, ms: now - since }))
      .sort((a, b) => b.ms - a.ms)
      .slice(0, 3)
      .map(({ holder, ms }) => describeHolder(holder, ms));
    const holders = longest.length > 0 ? `, longest by ${longest.join(' and ')}` : '';
    return new TimeoutError(
      `${pathOfScope(scope)} waited ${this.waitTimeout} ms for ${this.#name}. ${state}${holders}.`,
      retried && { cause: retried.error },
    );
  }

  get #name(): string {
    return `"${plain(this.#lender.lifetime.name)}"`;
  }
}

function isHeldAbove({ lastLease }: Leasable, borrower: Lifetime): boolean {
  for (let lease = lastLease; lease; lease = lease.earlier) {
    const holder = enclosingScope(lease.holder);
    for (let above: Lifetime | undefined = borrower; above; above = above.parent) {
      if (above === holder) return true;
    }
  }
  return false;
}

/** Only a permit outlasts the close of its holder. */
function describeHolder(holder: Lifetime, ms: number): string {
  const why = holder.phase === 'closed' ? ', kept for abandoned work that still runs' : '';
  return `${pathOfScope(holder)} (${Math.round(ms / 1000)} s${why})`;
}

function pathOfScope(holder: Lifetime): string {
  return printablePath(enclosingScope(holder));
}
