import { isObject } from '../../errors/checks.js';
import { combine, errorsOf, isSuppression } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import type { Place } from '../tree/path.js';
import { nextSerial } from '../tree/serial.js';

/** How a function ended. It is judged once, and then handed on from layer to layer as it is. */
export type Ending<T> = Returned<T> | Cancelled | Failed;

export interface Returned<T> {
  readonly status: 'returned';
  readonly value: T;
}

export interface Cancelled {
  readonly status: 'cancelled';
  readonly error: unknown;
}

/** One real error. */
export interface Fault {
  readonly status: 'failed';
  readonly error: unknown;
  readonly isCleanup: boolean;
  /** Whose function or cleanup threw it. */
  readonly source: Place | undefined;
}

/** A success with no value. */
export const DONE: Returned<void> = { status: 'returned', value: undefined };

export function cancelled(error: unknown): Cancelled {
  return { status: 'cancelled', error };
}

export function fault(error: unknown, isCleanup = false, source?: Place): Fault {
  return { status: 'failed', error, isCleanup, source };
}

/** The endings that were thrown at a caller, and when, by what was thrown. */
const thrown = new WeakMap<object, { readonly failed: Failed; readonly serial: number }>();

/**
 * One or more faults, oldest first. It holds those of nested lifetimes by reference, so that handing
 * errors up a tree costs the same at every level.
 */
export class Failed {
  readonly status = 'failed';
  /** The part of it that came from cleanups. */
  readonly ofCleanups: Failed | undefined;
  readonly #parts: readonly (Fault | Failed)[];
  readonly #first: Fault;
  #combined: Fault | undefined;

  constructor(parts: readonly (Fault | Failed)[]) {
    const [head] = parts as [Fault | Failed];
    this.#parts = parts;
    this.#first = head instanceof Failed ? head.first : head;
    const ofCleanups = parts.map(cleanupPartOf);
    const some = ofCleanups.filter((part) => part !== undefined);
    if (ofCleanups.every((part, index) => part === parts[index])) this.ofCleanups = this;
    else this.ofCleanups = some.length > 0 ? new Failed(some) : undefined;
  }

  /** The oldest error, or the one that stands for them all if that has been made. */
  get first(): Fault {
    return this.#combined ?? this.#first;
  }

  /** Each error once, less any cancellation that one of the others caused. */
  get errors(): unknown[] {
    const faults: Fault[] = [];
    const pending = [...this.#parts].reverse();
    for (let part = pending.pop(); part; part = pending.pop()) {
      if (!(part instanceof Failed)) faults.push(part);
      else if (part.#combined) faults.push(part.#combined);
      else for (const inner of [...part.#parts].reverse()) pending.push(inner);
    }
    const errors = new Set(faults.map(({ error }) => error));
    for (const { error, isCleanup } of faults) {
      // It goes by the code, which holds across copies of the library.
      const cause =
        !isCleanup && peek(error, 'code') === 'TENURE_CANCELLED' && peek(error, 'cause');
      if (cause && errors.has(cause)) errors.delete(error);
    }
    return [...errors];
  }

  /** Where each error was thrown, as far as that is known. */
  get sources(): Map<unknown, Place> {
    const sources = new Map<unknown, Place>();
    const parts = [...this.#parts];
    for (const part of parts) {
      if (part instanceof Failed) for (const inner of part.#parts) parts.push(inner);
      else if (part.source)
        for (const error of errorsOf(part.error)) sources.set(error, part.source);
    }
    return sources;
  }

  /** The errors as one throwable. */
  get error(): unknown {
    return (this.#combined ??= fault(combine(this.errors), false, this.#first.source)).error;
  }

  /** The same, for a caller who may throw it on. A job that does so has failed, whatever its shape. */
  toThrow(): unknown {
    const { error } = this;
    if (!isObject(error)) return error;
    // One error can be thrown any number of times, so what is kept must not lead to earlier ones.
    const failed = isSuppression(error)
      ? (thrown.get(error)?.failed ?? this)
      : new Failed([fault(error, this.ofCleanups !== undefined, this.#first.source)]);
    thrown.set(error, { failed, serial: nextSerial() });
    return error;
  }

  /** Unlike `instanceof`, this asks nothing of the value, which may be a revoked proxy. */
  static is(value: unknown): value is Failed {
    return isObject(value) && #parts in value;
  }

  /** The ending that `error` was thrown for, if that was after the given serial. */
  static behind(error: unknown, since = 0): Failed | undefined {
    const known = thrown.get(error as object);
    return known && known.serial > since ? known.failed : undefined;
  }
}

function cleanupPartOf(part: Fault | Failed): Fault | Failed | undefined {
  if (part instanceof Failed) return part.ofCleanups;
  return part.isCleanup ? part : undefined;
}

/** Settles a promise with an ending. */
export function settle<T>(
  promised: { resolve(value: T): void; reject(error: unknown): void },
  ending: Ending<T>,
): void {
  if (ending.status === 'returned') promised.resolve(ending.value);
  else promised.reject(ending.status === 'failed' ? ending.toThrow() : ending.error);
}

/**
 * Whether a rejection is merely an abort for `reason` coming back.
 *
 * @param since - The serial of the lifetime that it is judged for.
 */
export function isEchoOf(reason: unknown, rejection: unknown, since?: number): boolean {
  if (Object.is(rejection, reason)) return true;
  if (Failed.behind(rejection, since)) return false;
  return errorsOf(rejection).every((error) => {
    if (Object.is(error, reason)) return true;
    if (!isObject(error) || Failed.behind(error, since)) return false;
    const isAxios = peek(error, 'code') === 'ERR_CANCELED';
    // Axios keeps the reason only on the request's signal.
    const why =
      (isAxios ? peek(error, 'config', 'signal', 'reason') : undefined) ?? peek(error, 'cause');
    if (why === reason) return true;
    return (
      (isAxios || peek(error, 'name') === 'AbortError') && peek(why, 'name') !== 'TimeoutError'
    );
  });
}
