import { types } from 'node:util';
import { describe, plain, shorten, summarize } from '../../errors/text.js';
import { BridgeError } from '../error.js';
import { fieldsOf, isError, knownClassOf } from './errors.js';
import { bytesOf, isClonedWhole, isDense, isOpaque, tryRead } from './kinds.js';
import { Mark, type Reference } from './format.js';
import type { Tape } from './protocol.js';

/** Gives the reference for a function or object that is to stay on this thread. */
export type Referrer = (value: object) => Reference | undefined;

const FEW = 16;

interface Container {
  readonly value: object;
  readonly mark: Mark;
  /** Where it was first met, for the path in an error. */
  readonly parent: Container | undefined;
  readonly key: string | number;
  /** Whether it is, or lies in, an error. */
  readonly isLenient: boolean;
}

/**
 * Appends a value to a tape, with the meaning of structured clone.
 *
 * @param root - What to call the value in an error.
 */
export function encode(tape: Tape, value: unknown, root: string, refer: Referrer): void {
  if (standsForItself(value)) return void tape.push(value);
  new Encoder(tape, refer, false).encode(value, root);
}

/**
 * Appends a thrown value. That must arrive whatever it holds, so what cannot cross is described.
 */
export function encodeThrown(tape: Tape, thrown: unknown): void {
  const { length } = tape;
  try {
    new Encoder(tape, () => undefined, true).encode(thrown, 'error');
  } catch {
    tape.length = length;
    encodeThrown(tape, new Error(summarize(thrown)));
  }
}

function standsForItself(value: unknown): boolean {
  return typeof value !== 'object' && typeof value !== 'function' && typeof value !== 'symbol';
}

class Encoder {
  readonly #tape: Tape;
  readonly #refer: Referrer;
  /** Whether what cannot cross is described, and not refused, at this point of the walk. */
  #isLenient: boolean;
  readonly #containers: Container[] = [];
  /** Made only for a large value: searching a few containers is faster than hashing them. */
  #indexes: Map<object, number> | undefined;
  #current: Container | undefined;
  #refusal: Error | undefined;

  constructor(tape: Tape, refer: Referrer, isLenient: boolean) {
    this.#tape = tape;
    this.#refer = refer;
    this.#isLenient = isLenient;
  }

  encode(value: unknown, root: string): void {
    this.#write(value, root);
    for (const container of this.#containers) {
      this.#current = container;
      this.#isLenient = container.isLenient;
      this.#writeContents(container);
    }
    // Only now, so that the referrer has seen every disposable, and can release it.
    if (this.#refusal) throw this.#refusal;
  }

  #write(value: unknown, key: string | number): void {
    const tape = this.#tape;
    if (standsForItself(value)) return void tape.push(value);
    if (value === null) return void tape.push(null, Mark.Null);
    if (typeof value === 'symbol') return this.#refuse(value, key);

    const object = value as object;
    const index = this.#indexOf(object);
    if (index !== -1) return void tape.push(null, Mark.Again, index);
    const reference = this.#isLenient ? undefined : this.#refer(object);
    if (reference !== undefined) return void tape.push(null, Mark.Reference, reference);

    if (typeof object === 'function') {
      this.#refuse(object, key);
    } else if (Array.isArray(object)) {
      if (isDense(object)) return this.#announce(object, Mark.Array, key);
      this.#announce(object, Mark.SparseArray, key);
      tape.push(object.length);
    } else if (Object.getPrototypeOf(object) === Object.prototype) {
      this.#announce(object, Mark.Object, key);
    } else {
      this.#writeInstance(object, key);
    }
  }

  #writeInstance(value: object, key: string | number): void {
    const tape = this.#tape;
    if (Buffer.isBuffer(value)) {
      this.#announce(value, Mark.Buffer, key);
      tape.push(bytesOf(value));
    } else if (isError(value)) {
      this.#announce(value, Mark.Error, key);
      tape.push(knownClassOf(value), ...[value.name, value.message].map(String));
    } else if (types.isMap(value)) {
      this.#announce(value, Mark.Map, key);
    } else if (types.isSet(value)) {
      this.#announce(value, Mark.Set, key);
    } else if (isClonedWhole(value)) {
      tape.push(value);
    } else if (isOpaque(value)) {
      this.#refuse(value, key);
    } else {
      this.#announce(value, Mark.Object, key);
    }
  }

  #indexOf(value: object): number {
    const containers = this.#containers;
    if (containers.length <= FEW)
      return containers.findIndex((container) => container.value === value);
    this.#indexes ??= new Map(containers.map((container, index) => [container.value, index]));
    return this.#indexes.get(value) ?? -1;
  }

  #announce(value: object, mark: Mark, key: string | number): void {
    this.#indexes?.set(value, this.#containers.length);
    const isLenient = this.#isLenient || mark === Mark.Error;
    this.#containers.push({ value, mark, parent: this.#current, key, isLenient });
    this.#tape.push(null, mark);
  }

  #writeContents({ value, mark }: Container): void {
    const tape = this.#tape;
    const fields = value as Record<string, unknown>;
    if (mark === Mark.Object || mark === Mark.SparseArray) {
      const keys = Object.keys(value);
      tape.push(keys.length);
      for (const key of keys) {
        tape.push(key);
        this.#write(fields[key], key);
      }
    } else if (mark === Mark.Error) {
      const keys = fieldsOf(value as Error, knownClassOf(value as Error));
      tape.push(keys.length);
      for (const key of keys) {
        tape.push(key, Object.prototype.propertyIsEnumerable.call(value, key));
        this.#write(tryRead(fields, key), key);
      }
    } else if (mark === Mark.Map) {
      const entries = [...(value as Map<unknown, unknown>)];
      tape.push(entries.length);
      for (const [index, [key, item]] of entries.entries()) {
        this.#write(key, index);
        this.#write(item, typeof key === 'string' ? key : index);
      }
    } else if (mark !== Mark.Buffer) {
      const items = mark === Mark.Set ? [...(value as Set<unknown>)] : (value as unknown[]);
      const { length } = items;
      tape.push(length);
      for (let index = 0; index < length; index++) this.#write(items[index], index);
    }
  }

  #refuse(value: unknown, key: string | number): void {
    if (this.#isLenient)
      return void this.#tape.push(`[${describe(value)}, left on the other thread]`);
    if (this.#refusal) return;
    const keys = [key];
    for (let above = this.#current; above; above = above.parent) keys.push(above.key);
    const [root, ...steps] = keys.reverse();
    const path =
      root + steps.map((step) => (/^\d+$/.test(`${step}`) ? `[${step}]` : `.${step}`)).join('');
    this.#refusal = new BridgeError(
      'TENURE_UNTRANSFERABLE',
      `${plain(shorten(path))} is ${describe(value)}, which cannot cross between threads.`,
    );
  }
}
