import { isObject } from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
import { onAbort } from '../time/signal.js';
import type { Lifetime } from './lifetime.js';

/** Why a lifetime was cancelled. Everything cancelled along with it shares the one object. */
export class Cancellation {
  readonly #origin: Lifetime;
  readonly #event: string;
  #reason: unknown;

  constructor(origin: Lifetime, event: string, reason?: unknown) {
    this.#origin = origin;
    this.#event = event;
    this.#reason = reason;
  }

  // Made on first read and with no stack: either costs more than the rest of a scope's life.
  get reason(): unknown {
    if (this.#reason === undefined) {
      const limit = Error.stackTraceLimit;
      Reflect.set(Error, 'stackTraceLimit', 0);
      this.#reason = new CancelledError(`"${this.#origin.name}" ${this.#event}.`);
      Reflect.set(Error, 'stackTraceLimit', limit);
    }
    return this.#reason;
  }
}

/** The lifetime's signal. Its controller, too, is made on first read. */
export function signalFor(lifetime: Lifetime): AbortSignal {
  if (!lifetime.controller) {
    lifetime.controller = new AbortController();
    if (lifetime.cancellation) lifetime.controller.abort(lifetime.cancellation.reason);
  }
  return lifetime.controller.signal;
}

/** Cancels a lifetime and its members, but for lazies: their attempts serve other callers too. */
export function cancel(lifetime: Lifetime, reason?: unknown): void {
  if (lifetime.cancellation) return;
  spread(lifetime, new Cancellation(lifetime, 'was cancelled', reason), false);
}

/** The first step of a close: cancels a lifetime and all its members. */
export function doom(lifetime: Lifetime, inherited: Cancellation | undefined): void {
  const cancellation = (lifetime.cancellation ??=
    inherited ?? new Cancellation(lifetime, 'is closing'));
  if (lifetime.members && !lifetime.doomed) spread(lifetime, cancellation, true);
  lifetime.doomed = true;
  // Also if it was cancelled before: an abort listener above may be closing it ahead of its own.
  lifetime.controller?.abort(cancellation.reason);
}

function spread(root: Lifetime, cancellation: Cancellation, isFinal: boolean): void {
  const reached = [root];
  const cancelled: Lifetime[] = [];
  for (const lifetime of reached) {
    if (isFinal) lifetime.doomed = true;
    if (!lifetime.cancellation) {
      lifetime.cancellation = cancellation;
      cancelled.push(lifetime);
    }
    for (let member = lifetime.members; member; member = member.older as Lifetime | undefined) {
      const isSpared = isFinal ? member.doomed : member.cancellation || member.kind === 'lazy';
      if (!isSpared) reached.push(member);
    }
  }
  // Listeners run last, since they may change the tree.
  root.controller?.abort(cancellation.reason);
  for (const lifetime of cancelled) {
    lifetime.controller?.abort(cancellation.reason);
    lifetime.job?.cancelled();
  }
}

/** Cancels the lifetime when a caller's signal aborts. */
export function follow(lifetime: Lifetime, signal: AbortSignal): void {
  if (signal.aborted) cancel(lifetime, signal.reason);
  else lifetime.unfollow = onAbort(signal, (reason) => cancel(lifetime, reason));
}

/** Whether a rejection is merely an abort for `reason` coming back. */
export function isEchoOf(reason: unknown, error: unknown): boolean {
  if (Object.is(error, reason)) return true;
  if (!isObject(error)) return false;
  const { name, cause } = error as Partial<Error>;
  return name === 'AbortError' || cause === reason;
}
