import type { Thrown } from '../../errors/thrown.js';
import { HiddenMembers } from './copies.js';
import { makeError } from './errors.js';
import { Keys, Mark, Member, SYMBOLS } from './format.js';
import { naturalize } from './kinds.js';
import type { MemberEntry } from './members.js';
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

interface Instance {
  readonly copy: object;
  members: HiddenMembers | undefined;
  original: (() => unknown) | undefined;
}

class Decoder {
  #message: Reader;
  #resolver: Resolver | undefined;
  #value: unknown;
  #filled = 0;
  /** Each is followed by its mark. */
  // oxlint-disable-next-line unicorn/no-new-array
  readonly #containers = new Array<object | Mark>(12);
  #announced = 0;
  #current: object | undefined;
  #shapes: string[][] | undefined;
  #lineages: HiddenMembers[] | undefined;
  /** In the order of their containers. */
  #instances: Instance[] | undefined;
  #dressed = 0;

  constructor(message: Reader, resolver: Resolver | undefined) {
    this.#message = message;
    this.#resolver = resolver;
  }

  decode(): unknown {
    this.#value = this.#read();
    return this.resume(this.#message, this.#resolver);
  }

  /** Fills containers, until the value is whole or its part ends. */
  resume(message: Reader, resolver: Resolver | undefined): unknown {
    this.#message = message;
    this.#resolver = resolver;
    const containers = this.#containers;
    for (let at = this.#filled; at < this.#announced; at += 2) {
      if (!resolver && message.skip(Mark.Pause)) return void (this.#filled = at);
      const container = (this.#current = containers[at] as object);
      this.#fill(container, containers[at + 1] as Mark);
      // Only now, since a field hides a member of the same name.
      const instance = this.#instances?.[this.#dressed];
      if (instance?.copy !== container) continue;
      instance.members?.addTo(container, instance.original);
      this.#dressed++;
    }
    return this.#value;
  }

  #read(): unknown {
    const message = this.#message;
    const mark = message.unit();
    if (mark <= Mark.Attached || mark >= Mark.ShortString) return message.leaf(mark);
    if (mark === Mark.Object) return this.#announce({}, mark);
    if (mark === Mark.Array) return this.#announce([], mark);
    if (mark === Mark.Again) return this.#containers[message.number() * 2];
    if (mark === Mark.Instance) return this.#readInstance();
    if (mark === Mark.Reference)
      return this.#resolver?.resolve(readReference(message), this.#current);
    return this.#announce(this.#make(mark), mark);
  }

  #announce(container: object, mark: Mark): object {
    this.#containers[this.#announced++] = container;
    this.#containers[this.#announced++] = mark;
    return container;
  }

  #make(mark: Mark): object {
    const message = this.#message;
    if (mark === Mark.SparseArray) return Object.assign([], { length: message.number() });
    if (mark === Mark.Set) return new Set();
    if (mark === Mark.Map) return new Map();
    if (mark === Mark.Whole) return naturalize(this.#read()) as object;
    if (mark === Mark.Error) return makeError(message.string(), message.string(), message.string());
    return RECIPES[message.string() as RebuiltClass].restore(this.#read() as never);
  }

  #readInstance(): object {
    const message = this.#message;
    const instance: Instance = {
      copy: this.#read() as object,
      members: undefined,
      original: undefined,
    };
    // Before the values of its members, which may be instances too.
    (this.#instances ??= []).push(instance);
    instance.members = (this.#lineages ??= [])[message.number()] ??= this.#readLineage();
    instance.original = message.unit() === Mark.Reference ? this.#readOriginal() : undefined;
    return instance.copy;
  }

  /** Most copies never need their original, so its handle is made on first use. */
  #readOriginal(): () => unknown {
    const reference = readReference(this.#message);
    const resolver = this.#resolver;
    let handle: unknown;
    return () => (handle ??= resolver?.resolve(reference, undefined));
  }

  #readLineage(): HiddenMembers {
    const name = this.#message.string();
    const members: MemberEntry[] = [];
    for (let left = this.#message.number(); left > 0; left--) {
      const key = this.#read() as string | number;
      const kind = this.#message.number<Member>();
      const value = kind >= Member.Value ? this.#read() : undefined;
      members.push({ key: typeof key === 'number' ? (SYMBOLS[key] as symbol) : key, kind, value });
    }
    return new HiddenMembers(name, members);
  }

  #fill(container: object, mark: Mark): void {
    if (mark === Mark.Object || mark === Mark.SparseArray)
      return this.#fillFields(container as Record<string, unknown>);
    const message = this.#message;
    let left = message.number();
    if (mark === Mark.Array) {
      for (; left > 0; left--) (container as unknown[]).push(this.#read());
    } else if (mark === Mark.Set) {
      for (; left > 0; left--) (container as Set<unknown>).add(this.#read());
    } else if (mark === Mark.Map) {
      for (; left > 0; left--) (container as Map<unknown, unknown>).set(this.#read(), this.#read());
    } else {
      for (; left > 0; left--)
        defineField(container, message.string(), this.#read() as boolean, this.#read());
    }
  }

  #fillFields(object: Record<string, unknown>): void {
    const message = this.#message;
    const how = message.number<Keys>();
    if (how === Keys.Inline) {
      for (let left = message.number(); left > 0; left--)
        setField(object, message.string(), this.#read());
      return;
    }
    const shapes = (this.#shapes ??= []);
    if (how === Keys.NewShape)
      shapes.push(Array.from({ length: message.number() }, () => message.string()));
    const keys = shapes[
      how === Keys.NewShape ? shapes.length - 1 : how - Keys.FirstShape
    ] as string[];
    for (const key of keys) setField(object, key, this.#read());
  }
}

function setField(object: Record<string, unknown>, key: string, value: unknown): void {
  // Assigning is faster, but would run this setter.
  if (key === '__proto__') defineField(object, key, true, value);
  else object[key] = value;
}

function defineField(object: object, key: string, enumerable: boolean, value: unknown): void {
  Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
}
