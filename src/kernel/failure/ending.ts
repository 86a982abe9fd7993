import { isObject } from '../../errors/checks.js';
import { combine, errorsOf, isSuppression } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import type { Thrown } from '../../errors/thrown.js';
import type { Named } from '../tree/path.js';
import { nextSerial } from '../tree/serial.js';

/** How work ended. It is judged once, and then handed on from layer to layer as it is. */
export type Ending<T = unknown> = Returned<T> | Cancelled | Failure;

export interface Returned<T> {
  readonly status: 'returned';
  readonly value: T;
}

export interface Cancelled {
  readonly status: 'cancelled';
  readonly error: unknown;
}

/** A success with no value. */
export const DONE: Returned<void> = { status: 'returned', value: undefined };

export function cancelled(error: unknown): Cancelled {
  return { status: 'cancelled', error };
}

/** The failures that were thrown at a caller, and when, by what was thrown. */
const thrown = new WeakMap<object, { readonly failure: Failure; readonly serial: number }>();

/**
 * One real error, or several failures, oldest first. It holds those of nested lifetimes by
 * reference, so that handing errors up a tree costs the same at every level.
 */
export class Failure {
  readonly status = 'failed';
  /** The part of it that came from cleanups. */
  ofCleanups: Failure | undefined;
  readonly #parts: readonly Failure[];
  readonly #oldest: Failure;
  /** Present from the start for one error, and for several once they have been combined. */
  #thrown: Thrown | undefined;
  /** Whose function or cleanup threw the oldest error. */
  readonly #source: Named | undefined;

  private constructor(parts: readonly Failure[], source: Named | undefined) {
    this.#parts = parts;
    this.#source = source;
    this.#oldest = parts[0]?.first ?? this;
  }

  static of(error: unknown, source?: Named, isOfCleanup = false): Failure {
    const failure = new Failure([], source);
    failure.#thrown = { error };
    if (isOfCleanup) failure.ofCleanups = failure;
    return failure;
  }

  static all(parts: readonly Failure[]): Failure {
    const failure = new Failure(parts, (parts[0] as Failure).#source);
    const ofCleanups = parts.flatMap((part) => part.ofCleanups ?? []);
    if (parts.every((part) => part.ofCleanups === part)) failure.ofCleanups = failure;
    else if (ofCleanups.length > 0) failure.ofCleanups = Failure.all(ofCleanups);
    return failure;
  }

  /** The oldest error, or the one that stands for them all if that has been made. */
  get first(): Failure {
    return this.#thrown ? this : this.#oldest;
  }

  /** Each error once, less any cancellation that one of the others caused. */
  get errors(): unknown[] {
    const singles: Failure[] = [];
    const pending = this.#parts.length > 0 ? [...this.#parts].reverse() : [this];
    for (let part = pending.pop(); part; part = pending.pop()) {
      if (part.#thrown) singles.push(part);
      else for (const inner of [...part.#parts].reverse()) pending.push(inner);
    }
    const errors = new Set(singles.map(({ error }) => error));
    for (const { error, ofCleanups } of singles) {
      // It goes by the code, which holds across copies of the library.
      const cause =
        !ofCleanups && peek(error, 'code') === 'TENURE_CANCELLED' && peek(error, 'cause');
      if (cause && errors.has(cause)) errors.delete(error);
    }
    return [...errors];
  }

  /** Where each error was thrown, as far as that is known. */
  get sources(): Map<unknown, Named> {
    const sources = new Map<unknown, Named>();
    const parts: Failure[] = [this];
    for (const part of parts) {
      for (const inner of part.#parts) parts.push(inner);
      if (part.#parts.length > 0 || !part.#source) continue;
      for (const error of errorsOf(part.error)) sources.set(error, part.#source);
    }
    return sources;
  }

  /** The errors as one throwable. */
  get error(): unknown {
    return (this.#thrown ??= { error: combine(this.errors) }).error;
  }

  /** The same, for a caller who may throw it on. A job that does so has failed, whatever its shape. */
  toThrow(): unknown {
    const { error } = this;
    if (!isObject(error)) return error;
    // One error can be thrown any number of times, so what is kept must not lead to earlier ones.
    const failure = isSuppression(error)
      ? (thrown.get(error)?.failure ?? this)
      : Failure.of(error, this.#source, this.ofCleanups !== undefined);
    thrown.set(error, { failure, serial: nextSerial() });
    return error;
  }

  /** Unlike `instanceof`, this asks nothing of the value, which may be a revoked proxy. */
  static is(value: unknown): value is Failure {
    return isObject(value) && #parts in value;
  }

  /** The failure that `error` was thrown for, if that was after the given serial. */
  static behind(error: unknown, since = 0): Failure | undefined {
    const known = thrown.get(error as object);
    return known && known.serial > since ? known.failure : undefined;
  }
}
