import { DeadlockError, TimeoutError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  enclosingScope,
  encloses,
  printablePath,
  refusal,
  whenCancelled,
  type Lifetime,
} from '../kernel/index.js';
import { Queue, toArray, type Linked } from '../list.js';
import { Deferred } from '../time/deferred.js';
import { watch, type Watched } from '../time/microtasks.js';
import { startTimer, type Stop } from '../time/timer.js';
import { leasesOn, type Lent } from './lease.js';
import type { Lender } from './lender.js';

/** A borrower who waits for room. */
export class Ticket<T> extends Deferred<T> implements Linked {
  older: Ticket<T> | undefined;
  newer: Linked | undefined;
  readonly holder: Lifetime;
  isWaiting = true;
  /** Told when it has left the list, for whatever reason. */
  onLeave: (() => void) | undefined;
  /** Present once it has proved slow. */
  stopWatching: Stop | undefined;
  readonly #list: Waitlist<T>;
  readonly #unfollow: Stop;

  constructor(list: Waitlist<T>, holder: Lifetime) {
    super();
    this.holder = holder;
    this.#list = list;
    this.#unfollow = whenCancelled(holder, (reason) => this.fail(reason));
  }

  /** Leaves the list, and returns whether the borrower can still take a lease. */
  leave(): boolean {
    const { holder } = this;
    this.isWaiting = false;
    this.#list.delete(this);
    this.#unfollow();
    this.stopWatching?.();
    this.onLeave?.();
    // An abort listener that ran ahead of this ticket's own may have freed a value.
    if (holder.cancellation) this.reject(holder.cancellation.reason);
    else if (!holder.isOpen) this.reject(refusal(holder, 'take a lease'));
    else return true;
    return false;
  }

  fail(error: unknown): void {
    this.reject(error);
    this.leave();
  }
}

/** The borrowers who wait for a pool or map that is full, in order. It explains their waits. */
export class Waitlist<T> extends Queue<Ticket<T>> implements Watched {
  watchIndex = -1;
  readonly waitTimeout: number;
  readonly #max: number;
  readonly #lender: Lender<T>;
  /** The slow tickets in or beneath each lifetime: those whom a new lease of it could shut out. */
  readonly #beneath = new Map<Lifetime, Set<Ticket<T>>>();

  constructor(lender: Lender<T>, max: number, waitTimeout = 30_000) {
    super();
    this.#lender = lender;
    this.#max = max;
    this.waitTimeout = waitTimeout;
  }

  get hasRoom(): boolean {
    return this.#lender.values.size < this.#max;
  }

  join(holder: Lifetime): Ticket<T> {
    const ticket = new Ticket(this, holder);
    this.add(ticket);
    watch(this);
    return ticket;
  }

  provedSlow(): void {
    const newcomers = [];
    for (let ticket = this.newest; ticket && !ticket.stopWatching; ticket = ticket.older) {
      newcomers.push(ticket);
    }
    for (const ticket of newcomers.reverse()) {
      ticket.stopWatching = this.#watchOver(ticket);
      this.refuseIfDeadlocked(ticket);
    }
  }

  /** Does for a ticket what is too dear for one that is served at once. */
  #watchOver(ticket: Ticket<T>): Stop {
    const beneath = this.#beneath;
    const lifetimes: Lifetime[] = [];
    for (let above: Lifetime | undefined = ticket.holder; above; above = above.parent) {
      lifetimes.push(above);
      beneath.set(above, (beneath.get(above) ?? new Set<Ticket<T>>()).add(ticket));
    }
    const stopTimer = startTimer(this.waitTimeout, () => ticket.fail(this.#timeoutFor(ticket)));
    return () => {
      stopTimer();
      for (const lifetime of lifetimes) {
        const tickets = beneath.get(lifetime);
        if (tickets?.delete(ticket) && tickets.size === 0) beneath.delete(lifetime);
      }
    };
  }

  refuseAll(): void {
    while (this.oldest) this.oldest.fail(this.#lender.disposedError());
  }

  /** Fails a borrower whose own scope, and those above it, hold every value. */
  refuseIfDeadlocked(ticket: Ticket<T>): void {
    const { leased, values } = this.#lender;
    if (leased < this.#max || !ticket.isWaiting) return;
    for (let value = values.oldest; value; value = value.newer as Lent | undefined) {
      if (!isHeldAbove(value, ticket.holder)) return;
    }
    const message =
      `${pathOfScope(ticket.holder)} can never get a lease on ${this.#name}: its own scope and ` +
      `those above it hold all ${this.#max}. Take each lease in a task or scope of its own, or ` +
      'pass the value down.';
    ticket.fail(new DeadlockError(message));
  }

  /** The same, for each borrower whom a new lease of `holder` may have shut out. */
  refuseDeadlockedBy(holder: Lifetime): void {
    if (this.#beneath.size === 0 || this.#lender.leased < this.#max) return;
    for (const ticket of this.#beneath.get(enclosingScope(holder)) ?? []) {
      this.refuseIfDeadlocked(ticket);
    }
  }

  #timeoutFor({ holder: borrower }: Ticket<T>): Error {
    const { leased, open } = this.#lender;
    const values = toArray(this.#lender.values.newest);
    const opening = values.filter(({ lifetime }) => !lifetime).length;
    const state =
      leased === this.#max
        ? `All ${leased} are leased`
        : `It has ${opening} opening, ${values.length - open - opening} closing and ${leased} leased`;
    const now = Date.now();
    const longest = leasesOn(values.reverse())
      .map(({ holder, since = now }) => ({ holder, ms: now - since }))
      .sort((a, b) => b.ms - a.ms)
      .slice(0, 3)
      .map(({ holder, ms }) => `${pathOfScope(holder)} (${Math.round(ms / 1000)} s)`);
    const holders = longest.length > 0 ? `, longest by ${longest.join(' and ')}` : '';
    return new TimeoutError(
      `${pathOfScope(borrower)} waited ${this.waitTimeout} ms for ${this.#name}. ${state}${holders}.`,
    );
  }

  get #name(): string {
    return `"${plain(this.#lender.lifetime.name)}"`;
  }
}

function isHeldAbove({ lastLease }: Lent, borrower: Lifetime): boolean {
  for (let lease = lastLease; lease; lease = lease.earlier) {
    if (encloses(enclosingScope(lease.holder), borrower)) return true;
  }
  return false;
}

function pathOfScope(holder: Lifetime): string {
  return printablePath(enclosingScope(holder));
}
