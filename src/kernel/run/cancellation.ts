// Cancellation spreads down the tree as *pressure*: a set of bits that only ever grows.

import { CancelledError } from '../../errors/classes.js';
import { Queue, toArray, type Linked } from '../../list.js';
import { limitStacks } from '../../platform.js';
import { onAbort, reasonOf } from '../../time/signal.js';
import { failureOf, outcomeOf, reasonToRollBack } from '../close/outcome.js';
import {
  closedBy,
  type Abort,
  type Entry,
  type Hear,
  type Lifetime,
  type Writing,
} from '../tree/lifetime.js';
import { join } from '../tree/lists.js';
import { graceAround, isSharedOpening } from './grace.js';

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
      limitStacks(0);
      this.#reason = new CancelledError(`"${this.origin.name}" ${this.#event}.`);
      limitStacks(limit);
    }
    return this.#reason;
  }
}

function abortOf(lifetime: Pressed): Abort {
  return (lifetime.abort ??= { controller: undefined, listeners: undefined, unfollow: undefined });
}

/** Like an abort listener, at a fraction of the cost, on a lifetime that is not cancelled yet. */
export class CancelListener implements Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
  /** Whose list it is in. A `move()` takes it along. */
  lifetime: Lifetime;
  readonly hear: Hear;

  constructor(lifetime: Lifetime, hear: Hear) {
    this.lifetime = lifetime;
    this.hear = hear;
    (abortOf(lifetime).listeners ??= new Queue()).add(this);
  }

  stop(): void {
    this.lifetime.abort?.listeners?.delete(this);
  }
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
  if (signal.aborted) return cancel(lifetime, reasonOf(signal));
  abortOf(lifetime).unfollow = onAbort(signal, (reason) => cancel(lifetime, reason));
}

export function moveSignal({ abort }: Lifetime, heir: Pressed): void {
  if (!abort) return;
  heir.abort = { ...abort, unfollow: undefined };
  for (const listener of toArray(abort.listeners?.newest)) listener.lifetime = heir;
  abort.controller = abort.listeners = undefined;
}

/** Cancels a lifetime and its members, with any further pressure. */
export function cancel(lifetime: Pressed, reason?: unknown, pressure = 0): void {
  lifetime.cancellation ??= new Cancellation(lifetime, 'was cancelled', reason);
  if (grow(lifetime, CANCELLED | pressure)) spread(lifetime);
}

/** Cancels a lifetime whose result nobody wants any more: neither it nor its tasks will commit. */
export function giveUpOn(lifetime: Lifetime, reason: unknown): void {
  cancel(lifetime, reason, GIVEN_UP);
}

/** Whether it, or a lifetime that it is a member of, has begun to close. */
export function isClosing(lifetime: Lifetime): boolean {
  return (lifetime.pressure & CLOSING) !== 0;
}

/** Whether it or something above it has failed, or its result is no longer wanted. A plain cancellation is neither. */
export function isGivenUp(lifetime: Lifetime): boolean {
  const news = FAILING | GIVEN_UP;
  // Such news still spreads into a commit that has begun, but comes too late for what had succeeded.
  let hasSucceeded = false;
  let up: Lifetime | undefined = lifetime;
  for (; up && up.pressure & news && !failureOf(up); up = up.parent) {
    hasSucceeded ||= outcomeOf(up)?.status === 'returned';
    if (hasSucceeded && up.closing?.isCommitting && !reasonToRollBack(up)) return false;
  }
  return (lifetime.pressure & news) !== 0;
}

/** The first step of a close, which may be a step of its owner's. */
export function cancelToClose(lifetime: Pressed, pressure: number, owner?: Lifetime): void {
  lifetime.abort?.unfollow?.();
  lifetime.cancellation ??= owner?.cancellation ?? new Cancellation(lifetime, 'is closing');
  grow(lifetime, CANCELLED | CLOSING | pressure | (owner?.pressure ?? 0));
  // Also if it was cancelled before: an abort listener above may be closing it ahead of its own.
  if (lifetime.members) spread(lifetime);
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

/** Applies the pressure that a member has been spared so far. */
export function catchUp(member: Lifetime): void {
  const { parent } = member;
  if (!parent?.pressure || member.place === 'stack') return;
  if (!(isSharedOpening(member) && sparesSharedOpenings(parent)) && inherit(member, parent)) {
    spread(member);
  }
}

function grow(lifetime: Pressed, pressure: number): boolean {
  const before = lifetime.pressure;
  return (lifetime.pressure |= pressure) !== before;
}

function inherit(member: Pressed, parent: Lifetime): boolean {
  const pressure = parent.pressure & FAILING ? parent.pressure | GIVEN_UP : parent.pressure;
  if (!grow(member, member.job ? member.job.admit(pressure) : pressure)) return false;
  member.cancellation ??= parent.cancellation;
  return true;
}

/** A lazy's opening serves other callers too: only a close or an abandonment ends it, once no grace is left. */
function sparesSharedOpenings(owner: Lifetime): boolean {
  if (!(owner.pressure & (CLOSING | ABANDONED))) return true;
  const grace = graceAround(owner);
  grace?.spare(owner);
  return grace !== undefined;
}

/** Passes the pressure on a lifetime to all that it has not reached yet. */
export function spread(root: Lifetime): void {
  const reached = [root];
  for (const lifetime of reached) {
    let spares: boolean | undefined;
    for (let member = lifetime.members; member; member = member.older as Lifetime | undefined) {
      if (isSharedOpening(member) && (spares ??= sparesSharedOpenings(lifetime))) continue;
      if (inherit(member, lifetime)) reached.push(member);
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
    entry.hear(cancellation?.reason, lifetime);
  }
}
