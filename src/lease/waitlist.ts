import { DeadlockError, TimeoutError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  encloses,
  enclosingScope,
  printablePath,
  refusal,
  whenCancelled,
  type Lifetime,
} from '../kernel/index.js';
import { Queue, toArray, type Linked } from '../list.js';
import { Deferred } from '../time/deferred.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { startTimer, type Stop } from '../time/timer.js';
import type { Lender } from './lender.js';

/** A borrower who waits for room. */
export class Ticket<T> extends Deferred<T> implements Linked, Watched {
  slot = -1;
  older: Linked | undefined;
  newer: Linked | undefined;
  readonly holder: Lifetime;
  /** Told when it has left the list, for whatever reason. */
  onLeave: (() => void) | undefined;
  readonly #list: Waitlist<T>;
  readonly #unfollow: Stop;
  #stopTimer: Stop | undefined;

  constructor(list: Waitlist<T>, holder: Lifetime) {
    super();
    this.holder = holder;
    this.#list = list;
    this.#unfollow = whenCancelled(holder, (reason) => this.fail(reason));
    list.add(this);
    watch(this);
  }

  provedSlow(): void {
    const list = this.#list;
    this.#stopTimer = startTimer(list.waitTimeout, () => this.fail(list.timeoutFor(this.holder)));
  }

  /** Leaves the list, and returns whether the borrower can still take a lease. */
  leave(): boolean {
    this.#list.delete(this);
    this.#unfollow();
    this.#stopTimer?.();
    unwatch(this);
    this.onLeave?.();
    if (this.holder.disposed) this.reject(refusal(this.holder, 'take a lease'));
    return !this.holder.disposed;
  }

  fail(error: unknown): void {
    this.reject(error);
    this.leave();
  }
}

/** The borrowers who wait for a pool or map that is full, in order. It explains their waits. */
export class Waitlist<T> extends Queue<Ticket<T>> {
  readonly max: number;
  readonly waitTimeout: number;
  readonly #lender: Lender<T>;

  constructor(lender: Lender<T>, max: number, waitTimeout = 30_000) {
    super();
    this.#lender = lender;
    this.max = max;
    this.waitTimeout = waitTimeout;
  }

  get hasRoom(): boolean {
    return this.#lender.values.size < this.max;
  }

  refuseAll(): void {
    while (this.oldest) this.oldest.fail(this.#lender.disposedError());
  }

  /**
   * Fails each borrower whose own scope, and those above it, hold every value.
   *
   * @param newcomer - The only one that need be looked at, if no lease is new.
   */
  breakDeadlocks(newcomer?: Ticket<T>): void {
    if (this.size === 0 || this.#lender.leased < this.max) return;
    for (const ticket of newcomer ? [newcomer] : this.#suspects()) {
      if (!this.#holdsAll(ticket.holder)) continue;
      const message =
        `${printablePath(enclosingScope(ticket.holder))} can never get a lease on ${this.#name}: its own scope and ` +
        `those above it hold all ${this.max}. Take each lease in a task or scope of its own, or pass the value down.`;
      ticket.fail(new DeadlockError(message));
    }
  }

  /** Nobody, in the usual case that two values are held by scopes of which neither is above. */
  #suspects(): Ticket<T>[] {
    let innermost: Lifetime | undefined;
    for (const value of this.#lender.values) {
      const [holder, another] = value.holders(2).map(enclosingScope);
      if (!holder || another) continue;
      if (!innermost || encloses(innermost, holder)) innermost = holder;
      else if (!encloses(holder, innermost)) return [];
    }
    return toArray(this.newest);
  }

  #holdsAll(borrower: Lifetime): boolean {
    for (const value of this.#lender.values) {
      if (!value.holders().some((holder) => encloses(enclosingScope(holder), borrower)))
        return false;
    }
    return true;
  }

  timeoutFor(borrower: Lifetime): Error {
    const { values, leased, releasing, open } = this.#lender;
    const longest = [...values]
      .flatMap((value) => value.leases)
      .sort((a, b) => a.since - b.since)
      .slice(0, 3)
      .map(
        ({ holder, since }) =>
          `${printablePath(enclosingScope(holder))} (${Math.round((Date.now() - since) / 1000)} s)`,
      );
    const state =
      leased === this.max
        ? `All ${leased} are leased`
        : `${values.size - open - releasing} are opening, ${releasing} closing and ${leased} leased`;
    const holders = longest.length > 0 ? `, longest by ${longest.join(' and ')}` : '';
    const path = printablePath(enclosingScope(borrower));
    return new TimeoutError(
      `${path} waited ${this.waitTimeout} ms for ${this.#name}. ${state}${holders}.`,
    );
  }

  get #name(): string {
    return `"${plain(this.#lender.lifetime.name)}"`;
  }
}
