// Cancellation spreads down the tree as *pressure*: a set of bits that, on any work, only ever grows.

import { CancelledError } from '../../errors/classes.js';
import { Queue, toArray } from '../../list.js';
import { onAbort } from '../../time/signal.js';
import type { Stop } from '../../time/timer.js';
import {
  closedBy,
  type Abort,
  type Entry,
  type Lifetime,
  type RunningJob,
  type Writing,
} from '../tree/lifetime.js';
import { join } from '../tree/lists.js';

type Pressed = Writing<'pressure' | 'cancellation' | 'abort'>;

/** Its signal has aborted. */
const CANCELLED = 1;
/** It, or a lifetime that it is a member of, has begun to close. */
const CLOSING = 2;
/** It, or a lifetime that it is a member of, has failed. */
export const FAILING = 4;
/** Nobody wants its result any more, so it must not commit. */
export const GIVEN_UP = 8;
/** A deadline has passed, so no opening in it is waited for. */
export const EXPIRED = 16;
/** Nothing that still runs in it is waited for. */
export const ABANDONED = 32;

/** Why a lifetime was cancelled. Everything cancelled along with it shares the one object. */
class Cancellation {
  readonly origin: Lifetime;
  readonly #event: string;
  #reason: unknown;

  constructor(origin: Lifetime, event: string, reason?: unknown) {
    this.origin = origin;
    this.#event = event;
    this.#reason = reason;
  }

  // Made on first read and with no stack: either costs more than the rest of a scope's life.
  get reason(): unknown {
    if (this.#reason === undefined) {
      const limit = Error.stackTraceLimit;
      Reflect.set(Error, 'stackTraceLimit', 0);
      this.#reason = new CancelledError(`"${this.origin.name}" ${this.#event}.`);
      Reflect.set(Error, 'stackTraceLimit', limit);
    }
    return this.#reason;
  }
}

function abortOf(lifetime: Pressed): Abort {
  return (lifetime.abort ??= { controller: undefined, listeners: undefined, unfollow: undefined });
}

/** Like an abort listener, at a fraction of the cost, on a lifetime that is not cancelled yet. */
export function whenCancelled(
  lifetime: Lifetime,
  listener: (reason: unknown, lifetime: Lifetime) => void,
): Stop {
  const listeners = (abortOf(lifetime).listeners ??= new Queue());
  const entry = { older: undefined, newer: undefined, listener };
  listeners.add(entry);
  return () => listeners.delete(entry);
}

/** The lifetime's signal. Its controller, too, is made on first read. */
export function signalFor(lifetime: Lifetime): AbortSignal {
  const abort = abortOf(lifetime);
  if (!abort.controller) {
    abort.controller = new AbortController();
    if (lifetime.cancellation) abort.controller.abort(lifetime.cancellation.reason);
  }
  return abort.controller.signal;
}

/** Cancels the lifetime when a caller's signal aborts, until its close begins. */
export function follow(lifetime: Lifetime, signal: AbortSignal): void {
  if (signal.aborted) return cancel(lifetime, signal.reason);
  abortOf(lifetime).unfollow = onAbort(signal, (reason) => cancel(lifetime, reason));
}

export function moveSignal({ abort }: Lifetime, heir: Pressed): void {
  if (!abort) return;
  heir.abort = { ...abort, unfollow: undefined };
  abort.controller = abort.listeners = undefined;
}

/** Cancels a lifetime and its members, with any further pressure. */
export function cancel(lifetime: Pressed, reason?: unknown, pressure = 0): void {
  lifetime.cancellation ??= new Cancellation(lifetime, 'was cancelled', reason);
  if (!grow(lifetime, CANCELLED | pressure)) return;
  spread(lifetime);
}

/** Cancels a lifetime whose result nobody wants any more: neither it nor its tasks will commit. */
export function giveUpOn(lifetime: Lifetime, reason: unknown): void {
  cancel(lifetime, reason, GIVEN_UP);
}

/** Whether it, or a lifetime that it is a member of, has begun to close. */
export function isClosing(lifetime: Lifetime): boolean {
  return (lifetime.pressure & CLOSING) !== 0;
}

/** The first step of a close, which may be a step of its owner's. */
export function cancelToClose(lifetime: Pressed, pressure: number, owner?: Lifetime): void {
  lifetime.abort?.unfollow?.();
  lifetime.cancellation ??= owner?.cancellation ?? new Cancellation(lifetime, 'is closing');
  const hasGrown = grow(lifetime, CANCELLED | CLOSING | pressure | (owner?.pressure ?? 0));
  if (hasGrown && lifetime.members) spread(lifetime);
  // Also if it was cancelled before: an abort listener above may be closing it ahead of its own.
  else if (lifetime.abort) abortSignal(lifetime);
}

/** Passes on a deadline to the scope, lazy or host that a cleanup has begun to close. */
export function passDeadline(lifetime: Lifetime, entry: Entry): void {
  const turn = inheritDeadline(lifetime, entry);
  if (turn) spread(turn);
}

function inheritDeadline(lifetime: Lifetime, entry: Entry | undefined): Lifetime | undefined {
  const pressure = lifetime.pressure & (EXPIRED | ABANDONED | GIVEN_UP);
  const turn = pressure & EXPIRED ? closedBy(entry) : undefined;
  return turn && !turn.isOpen && grow(turn, pressure) ? turn : undefined;
}

/** Makes a lifetime a member of its parent, under the pressure that is already on that. */
export function enter(
  lifetime: Lifetime,
  parent: Lifetime,
  place: 'member' | 'guest' = 'member',
): void {
  join(lifetime, parent, place);
  if (parent.pressure) catchUp(lifetime);
}

/** Lifts the pressure from a lazy that has nothing left in flight: it was meant for its openings. */
export function relieve(lazy: Pressed): void {
  lazy.pressure = 0;
  lazy.cancellation = undefined;
}

/** Applies the pressure that a member has been spared so far. */
export function catchUp(member: Lifetime): void {
  const parent = member.parent;
  if (parent?.pressure && member.place !== 'stack' && inherit(member, parent)) spread(member);
}

type Graces = Map<Lifetime, RunningJob['grace']>;

function grow(lifetime: Pressed, pressure: number): boolean {
  const before = lifetime.pressure;
  return (lifetime.pressure |= pressure) !== before;
}

/** @param graces - What is known so far, in this spread, of the graces in each lifetime. */
function inherit(member: Pressed, parent: Lifetime, graces?: Graces): boolean {
  let pressure = parent.pressure & FAILING ? parent.pressure | GIVEN_UP : parent.pressure;
  if (member.job) pressure = member.job.admit(pressure);
  else if (member.kind === 'lazy' && isSpared(member, parent, graces)) return false;
  if (!grow(member, pressure)) return false;
  member.cancellation ??= parent.cancellation;
  return true;
}

/** A lazy's opening serves other callers too: only a close ends it, once nothing has a grace left. */
function isSpared(lazy: Lifetime, owner: Lifetime, graces: Graces | undefined): boolean {
  if (!(owner.pressure & (CLOSING | ABANDONED))) return true;
  const grace = graces?.has(owner) ? graces.get(owner) : graceIn(owner);
  graces?.set(owner, grace);
  grace?.whenOver(() => catchUp(lazy));
  return grace !== undefined;
}

/** The grace of some task that the lifetime's close would let finish. */
export function graceIn(root: Lifetime): RunningJob['grace'] {
  const pending = [root];
  for (const lifetime of pending) {
    for (const member of toArray(lifetime.members)) {
      if (member.job?.grace) return member.job.grace;
      pending.push(member);
    }
    // So may the resource whose turn it is, and one that it has cancelled ahead of the next turn.
    for (const entry of lifetime.closing ? [lifetime.closing.current, lifetime.stack] : []) {
      const resource = closedBy(entry);
      if (resource?.cancellation && resource.parent === lifetime) pending.push(resource);
    }
  }
  return undefined;
}

function spread(root: Lifetime): void {
  const reached = [root];
  let graces: Graces | undefined;
  for (const lifetime of reached) {
    for (let member = lifetime.members; member; member = member.older as Lifetime | undefined) {
      if (member.kind === 'lazy') graces ??= new Map();
      if (inherit(member, lifetime, graces)) reached.push(member);
    }
    const turn = inheritDeadline(lifetime, lifetime.closing?.current);
    if (turn) reached.push(turn);
  }
  // Listeners run last, since they may change the tree.
  for (const lifetime of reached) {
    lifetime.job?.pressed();
    abortSignal(lifetime);
  }
}

function abortSignal(lifetime: Lifetime): void {
  const { abort, cancellation } = lifetime;
  abort?.controller?.abort(cancellation?.reason);
  const listeners = abort?.listeners;
  for (let entry = listeners?.oldest; entry; entry = listeners?.oldest) {
    listeners?.delete(entry);
    entry.listener(cancellation?.reason, lifetime);
  }
}
