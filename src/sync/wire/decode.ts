import type { Thrown } from '../../errors/thrown.js';
import { addMembers, defineField } from './copies.js';
import { makeError } from './errors.js';
import { Mark, type Lineage, type Reference } from './format.js';
import { naturalize } from './kinds.js';
import type { Reader, Resolver, Unfinished } from './reader.js';
import { RECIPES, type RebuiltClass } from './rebuilt.js';
import { readReference } from './references.js';

/** Reads the next value of a message. */
export function decode(message: Reader, resolver: Resolver): unknown {
  if (message.skip(Mark.Resume)) return message.takeUnfinished().resume(message, resolver);
  return new Decoder(message, resolver).decode();
}

/** Reads the first part of a value. No part refers to anything, so reading one has no effect. */
export function decodeAhead(first: Reader): Unfinished {
  const decoder = new Decoder(first, undefined);
  let failure: Thrown | undefined;
  const attempt = (read: () => unknown): void => {
    try {
      if (!failure) read();
    } catch (error) {
      failure = { error };
    }
  };
  attempt(() => decoder.decode());
  return {
    resume(message, resolver) {
      if (!resolver) return attempt(() => decoder.resume(message, undefined));
      if (failure) throw failure.error;
      return decoder.resume(message, resolver);
    },
  };
}

const NO_KEY = Symbol('no key');

/** An object whose contents are being read. */
class Filling {
  readonly copy: object;
  readonly mark: Mark;
  readonly parent: Filling | undefined;
  /** For a map, the key whose value comes next. */
  key: unknown = NO_KEY;
  lineage: Lineage | undefined;
  original: (() => unknown) | undefined;

  constructor(copy: object, mark: Mark, parent: Filling | undefined) {
    this.copy = copy;
    this.mark = mark;
    this.parent = parent;
  }
}

class Decoder {
  #message: Reader;
  #resolver: Resolver | undefined;
  #value: unknown;
  #current: Filling | undefined;
  readonly #keys: string[] = [];
  readonly #announced: object[] = [];
  /** How many of those have yet to get their contents. */
  #postponed = 0;

  constructor(message: Reader, resolver: Resolver | undefined) {
    this.#message = message;
    this.#resolver = resolver;
  }

  decode(): unknown {
    this.#value = this.#read(this.#message.unit());
    return this.resume(this.#message, this.#resolver);
  }

  /** Fills objects, until the value is whole or its part ends. */
  resume(message: Reader, resolver: Resolver | undefined): unknown {
    this.#message = message;
    this.#resolver = resolver;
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
      // Assigning is faster, but would run this setter.
      if (key === '__proto__') defineField(copy, key, true, value);
      else (copy as Record<string, unknown>)[key] = value;
    } else if (mark === Mark.Array) {
      if (unit === Mark.Hole) (copy as unknown[]).length++;
      else (copy as unknown[]).push(this.#read(unit));
    } else if (mark === Mark.Set) {
      (copy as Set<unknown>).add(this.#read(unit));
    } else if (mark !== Mark.Map) {
      const key = this.#readKey(unit === Mark.Hidden ? message.unit() : unit);
      defineField(copy, key, unit !== Mark.Hidden, this.#read(message.unit()));
    } else if (filling.key === NO_KEY) {
      filling.key = this.#read(unit);
    } else {
      (copy as Map<unknown, unknown>).set(filling.key, this.#read(unit));
      filling.key = NO_KEY;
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
    const copy = unit === Mark.Object ? {} : unit === Mark.Array ? [] : this.#make(unit);
    this.#announced.push(copy);
    if (unit === Mark.Error || unit === Mark.Callback) this.#postponed++;
    else this.#current = new Filling(copy, unit, this.#current);
    return copy;
  }

  #make(mark: Mark): object {
    const message = this.#message;
    const next = (): unknown => this.#read(message.unit());
    if (mark === Mark.SparseArray) return Object.assign([], { length: next() });
    if (mark === Mark.Set) return new Set();
    if (mark === Mark.Map) return new Map();
    if (mark === Mark.Callback) return next() as object;
    if (mark === Mark.Whole) return naturalize(next()) as object;
    if (mark === Mark.Error) return makeError(message.string(), message.string(), message.string());
    return RECIPES[next() as RebuiltClass].restore(next() as never);
  }

  #readMembers(filling: Filling): void {
    const message = this.#message;
    if (message.skip(Mark.Reference)) {
      // Most copies never need their original, so its handle is made on first use.
      filling.original = resolveLater(this.#resolver, readReference(message));
    }
    filling.lineage = this.#read(message.unit()) as Lineage;
  }

  #finish({ copy, lineage, original, parent }: Filling): void {
    // Only now, since a field hides a member of the same name.
    if (lineage) addMembers(copy, lineage, original);
    this.#current = parent;
  }
}

function resolveLater(resolver: Resolver | undefined, reference: Reference): () => unknown {
  let handle: unknown;
  return () => (handle ??= resolver?.resolve(reference, undefined));
}
