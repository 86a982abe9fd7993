import { makeError } from './errors.js';
import { Mark, type Reference } from './format.js';
import type { Tape } from './protocol.js';

/** Gives what stands on this thread for a function or object on the other. */
export type Resolver = (reference: Reference) => unknown;

/** Reads the value that begins at `start`. */
export function decode(tape: Tape, start: number, resolve: Resolver): unknown {
  return tape[start] === null ? new Decoder(tape, start, resolve).decode() : tape[start];
}

class Decoder {
  readonly #tape: Tape;
  readonly #resolve: Resolver;
  readonly #containers: object[] = [];
  readonly #marks: Mark[] = [];
  #at: number;

  constructor(tape: Tape, start: number, resolve: Resolver) {
    this.#tape = tape;
    this.#at = start;
    this.#resolve = resolve;
  }

  decode(): unknown {
    const value = this.#read();
    for (let index = 0; index < this.#containers.length; index++) {
      const mark = this.#marks[index] as Mark;
      if (mark !== Mark.Buffer) this.#fill(this.#containers[index] as object, mark);
    }
    return value;
  }

  #next(): unknown {
    return this.#tape[this.#at++];
  }

  #read(): unknown {
    const item = this.#next();
    if (item !== null) return item;
    const mark = this.#next() as Mark;
    if (mark === Mark.Null) return null;
    if (mark === Mark.Again) return this.#containers[this.#next() as number];
    if (mark === Mark.Reference) return this.#resolve(this.#next() as Reference);
    const container = this.#make(mark);
    this.#containers.push(container);
    this.#marks.push(mark);
    return container;
  }

  #make(mark: Mark): object {
    if (mark === Mark.Object) return {};
    if (mark === Mark.Array) return [];
    if (mark === Mark.SparseArray) return Object.assign([], { length: this.#next() });
    if (mark === Mark.Set) return new Set();
    if (mark === Mark.Map) return new Map();
    if (mark === Mark.Buffer) {
      const { buffer, byteOffset, length } = this.#next() as Uint8Array;
      return Buffer.from(buffer, byteOffset, length);
    }
    return makeError(this.#next() as string, this.#next() as string, this.#next() as string);
  }

  #fill(container: object, mark: Mark): void {
    for (let left = this.#next() as number; left > 0; left--) {
      if (mark === Mark.Array) (container as unknown[]).push(this.#read());
      else if (mark === Mark.Set) (container as Set<unknown>).add(this.#read());
      else if (mark === Mark.Map)
        (container as Map<unknown, unknown>).set(this.#read(), this.#read());
      else this.#readField(container as Record<string, unknown>, mark === Mark.Error);
    }
  }

  #readField(object: Record<string, unknown>, isError: boolean): void {
    const key = this.#next() as string;
    const enumerable = isError ? (this.#next() as boolean) : true;
    const value = this.#read();
    // Assigning is faster, but would run a setter such as `__proto__`.
    if (!isError && key !== '__proto__') object[key] = value;
    else
      Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
  }
}
