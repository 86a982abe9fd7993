import type { Thrown } from '../../errors/thrown.js';
import { addMembers, Copy, defineField } from './copies.js';
import { makeError } from './errors.js';
import { Mark, type Lineage } from './format.js';
import type { Reader, Resolver } from './reader.js';
import { RECIPES, type RebuiltClass } from './rebuilt.js';
import { readReference } from './references.js';

/** Reads the next value of a message. */
export function decode(message: Reader, resolver: Resolver): unknown {
  const decoder = message.ahead ?? new Decoder();
  // An idle bridge must not keep the last result alive.
  message.ahead = undefined;
  return decoder.decode(message, resolver);
}

/** With more fields assigned, V8 would give each copy a dictionary of its own for its members. */
const NARROW = 12;

/** Up to this many instances, the size of each does not matter. */
const FEW = 100;

/** An object whose contents are being read. */
class Filling {
  readonly copy: object;
  readonly mark: Mark;
  readonly parent: Filling | undefined;
  count = 0;
  /** For a map, the key whose value comes next. */
  key: unknown;
  /** The same object, if it is to get members. */
  marked: Copy | undefined;

  constructor(copy: object, mark: Mark, parent: Filling | undefined) {
    this.copy = copy;
    this.mark = mark;
    this.parent = parent;
  }
}

export class Decoder {
  #message!: Reader;
  #resolver: Resolver | undefined;
  #value: unknown;
  #current: Filling | undefined;
  readonly #keys: string[] = [];
  readonly #announced: object[] = [];
  /** How many of those have yet to get their contents. */
  #postponed = 0;
  #instances = 0;
  #failure: Thrown | undefined;

  /** Reads a part that was sent ahead. No part refers to anything, so that has no effect. */
  readAhead(part: Reader): void {
    try {
      this.decode(part, undefined);
    } catch (error) {
      this.#failure = { error };
    }
  }

  /** Reads on, until the value is whole or its part ends. */
  decode(message: Reader, resolver: Resolver | undefined): unknown {
    if (this.#failure) throw this.#failure.error;
    this.#message = message;
    this.#resolver = resolver;
    if (this.#announced.length === 0) this.#value = this.#read(message.unit());
    while (this.#current || this.#postponed > 0) {
      const filling = (this.#current ??= this.#takePostponed());
      const unit = message.unit();
      if (unit === Mark.Pause) return undefined;
      if (unit === Mark.End) this.#finish(filling);
      else if (unit === Mark.Members) this.#readMembers(filling);
      else this.#readItem(filling, unit);
    }
    return this.#value;
  }

  #takePostponed(): Filling {
    this.#postponed--;
    return new Filling(this.#announced[this.#message.number()] as object, Mark.Error, undefined);
  }

  #readItem(filling: Filling, unit: Mark): void {
    const message = this.#message;
    const { copy, mark } = filling;
    if (mark === Mark.Object) {
      const key = this.#readKey(unit);
      const value = this.#read(message.unit());
      const isWide = filling.marked && filling.count++ >= NARROW;
      // Assigning is faster, but would run this setter.
      if (isWide || key === '__proto__') defineField(copy, key, true, value);
      else (copy as Record<string, unknown>)[key] = value;
    } else if (mark === Mark.Array) {
      const index = filling.count++;
      if (unit !== Mark.Hole) (copy as unknown[])[index] = this.#read(unit);
    } else if (mark === Mark.Set) {
      (copy as Set<unknown>).add(this.#read(unit));
    } else if (mark !== Mark.Map) {
      const key = this.#readKey(unit === Mark.Hidden ? message.unit() : unit);
      defineField(copy, key, unit !== Mark.Hidden, this.#read(message.unit()));
    } else if (filling.count++ % 2 === 0) {
      filling.key = this.#read(unit);
    } else {
      (copy as Map<unknown, unknown>).set(filling.key, this.#read(unit));
    }
  }

  #readKey(unit: Mark): string {
    if (unit < Mark.Undefined) return this.#keys[unit] as string;
    const key = this.#message.leaf(unit) as string;
    this.#keys.push(key);
    return key;
  }

  /** Gives an object while it is still empty. Its contents are read next, unless they are postponed. */
  #read(unit: Mark): unknown {
    const message = this.#message;
    if (unit <= Mark.Attached || unit >= Mark.ShortString) return message.leaf(unit);
    if (unit === Mark.Again) return this.#announced[message.number()];
    if (unit === Mark.Reference)
      return this.#resolver?.resolve(readReference(message), this.#current?.copy);
    const copy = unit === Mark.Object ? {} : this.#make(unit);
    this.#announced.push(copy);
    if (unit === Mark.Error) this.#postponed++;
    else this.#current = new Filling(copy, unit, this.#current);
    return copy;
  }

  #make(mark: Mark): object {
    const message = this.#message;
    const next = (): unknown => this.#read(message.unit());
    if (mark === Mark.Array || mark === Mark.SparseArray) return Array<unknown>(message.number());
    if (mark === Mark.Set) return new Set();
    if (mark === Mark.Map) return new Map();
    if (mark === Mark.Error) return makeError(message.string(), message.string(), message.string());
    return RECIPES[next() as RebuiltClass].restore(next() as never);
  }

  #readMembers(filling: Filling): void {
    const message = this.#message;
    const resolver = this.#resolver;
    let unit = message.unit();
    const reference = unit === Mark.Reference ? readReference(message) : undefined;
    if (reference) unit = message.unit();
    // Most copies never need their original, so its handle is made on first use.
    let handle: unknown;
    const original = reference && (() => (handle ??= resolver?.resolve(reference, undefined)));
    filling.marked = new Copy(filling.copy, this.#read(unit) as Lineage, original);
  }

  #finish({ marked, parent }: Filling): void {
    // Only now, since a field hides a member of the same name.
    if (marked) addMembers(marked, ++this.#instances <= FEW);
    this.#current = parent;
  }
}
