import types from 'node:util/types';
import { describe, plain, shorten, summarize } from '../../errors/text.js';
import { BridgeError } from '../error.js';
import { Containers, FEW } from './containers.js';
import { copiedLineageOf } from './copies.js';
import { fieldsOf, knownClassOf } from './errors.js';
import { Keys, Mark, Member, Part, SYMBOLS, type Reference } from './format.js';
import { isDense, isDetached, isIterable, isOpaque, tryRead } from './kinds.js';
import { describeClass, lineageOf, type Class, type Lineage } from './members.js';
import { RECIPES, type RebuiltClass } from './rebuilt.js';
import { writeReference } from './references.js';
import { Shape } from './shapes.js';
import type { Writer } from './writer.js';

/** Decides what stays on this thread. */
export interface Referrer {
  /** The reference that is to go in the place of `value`, a property of `holder`, if any is. */
  refer(value: object, holder: object | undefined): Reference | undefined;
  /** The reference through which a copy of `value` can reach its getters and methods. */
  referToOriginal?(value: object): Reference;
}

/** How many units are worth the cost of a message of their own. */
const PART_LENGTH = 8192;

/** An object with more keys is likely a dictionary, whose shape will not come again. */
const LARGEST_SHAPE = 40;

type Kind = Pick<Class, 'mark' | 'base'>;

const PLAIN: Kind = { mark: Mark.Object, base: 'Object' };

/** Where the parts of a large value go ahead of their message. */
export interface Outlet {
  sendAhead(message: Writer, from: number, kind: Part): void;
}

/** The other side keeps one unfinished value, so what a getter sends meanwhile must go whole. */
let isSendingAhead = false;

/**
 * Appends a value to a message, with the meaning of structured clone.
 *
 * @param root - What to call the value in an error.
 * @param outlet - Given if the message is to be sent next, and ends with this value.
 */
export function encode(
  message: Writer,
  value: unknown,
  root: string,
  referrer: Referrer,
  outlet?: Outlet,
): void {
  if (!message.primitive(value)) new Encoder(message, root, referrer, outlet).encode(value);
}

/** The same for the arguments of a call, which are known to be a plain list. */
export function encodeList(
  message: Writer,
  values: unknown[],
  root: string,
  referrer: Referrer,
  outlet?: Outlet,
): void {
  new Encoder(message, root, referrer, outlet).encodeList(values);
}

/** Makes a message of a thrown value. That must arrive, so what cannot cross is described. */
export function encodeThrown(begin: () => Writer, thrown: unknown): Writer {
  const message = begin();
  try {
    new Encoder(message, 'error', undefined, undefined).encode(thrown);
    return message;
  } catch {
    return encodeThrown(begin, new Error(summarize(thrown)));
  }
}

class Encoder {
  readonly #message: Writer;
  readonly #referrer: Referrer | undefined;
  /** Whether what cannot cross is described, and not refused, at this point of the walk. */
  #isLenient: boolean;
  readonly #start: number;
  /** Dropped at the first thing that has to arrive with the rest of the value. */
  #outlet: Outlet | undefined;
  readonly #root: string;
  readonly #containers = new Containers();
  /** The index of the one whose contents are being written. */
  #current = -1;
  #holder: object | undefined;
  #classes: Map<object | null, Class> | undefined;
  #lineages: Map<Lineage, number> | undefined;
  #shapes: Shape | undefined;
  #shapeCount = 0;
  #isInLineage = false;
  #refusal: Error | undefined;

  constructor(
    message: Writer,
    root: string,
    referrer: Referrer | undefined,
    outlet: Outlet | undefined,
  ) {
    this.#message = message;
    this.#root = root;
    this.#referrer = referrer;
    this.#isLenient = !referrer;
    this.#start = message.length;
    this.#outlet = isSendingAhead || message.attachments ? undefined : outlet;
  }

  encode(value: unknown): void {
    this.#write(value);
    this.#writeAllContents();
  }

  encodeList(values: unknown[]): void {
    this.#announce(values, Mark.Array);
    this.#writeAllContents();
  }

  #writeAllContents(): void {
    const message = this.#message;
    const containers = this.#containers;
    const { values } = containers;
    let hasSentAhead = false;
    try {
      for (let index = 0; index < containers.count; index++) {
        if (this.#outlet && message.length > PART_LENGTH && !this.#refusal) {
          const from = hasSentAhead ? this.#start + 1 : this.#start;
          this.#outlet.sendAhead(message, from, hasSentAhead ? Part.Next : Part.First);
          if (!hasSentAhead) message.unit(Mark.Resume);
          hasSentAhead = isSendingAhead = true;
        }
        this.#current = index;
        this.#isLenient = containers.isLenient(index);
        this.#writeContents((this.#holder = values[index] as object), containers.markOf(index));
      }
    } finally {
      if (hasSentAhead) isSendingAhead = false;
    }
    // Only now, so that the referrer has seen every disposable, and can release it.
    if (this.#refusal) throw this.#refusal;
  }

  #write(value: unknown): void {
    if (this.#message.primitive(value)) return;
    if (typeof value === 'symbol') this.#refuse(value);
    else this.#writeObject(value as object);
  }

  #writeObject(value: object): void {
    const message = this.#message;
    const index = this.#containers.indexOf(value);
    if (index !== -1) {
      message.unit(Mark.Again);
      return message.number(index);
    }
    const reference = !this.#isLenient && this.#referrer?.refer(value, this.#holder);
    if (reference) return this.#writeReference(reference);
    if (typeof value === 'function') return this.#refuse(value);

    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype === Object.prototype) {
      const copied = copiedLineageOf(value);
      if (copied) return this.#writeInstance(value, PLAIN, copied);
      if (!isIterable(value)) return this.#announce(value, Mark.Object);
    } else if (prototype === Array.prototype && Array.isArray(value) && !copiedLineageOf(value)) {
      return this.#writeArray(value);
    }
    let type = this.#classes?.get(prototype);
    if (!type) (this.#classes ??= new Map()).set(prototype, (type = describeClass(value)));
    if (type.isOrdinary) this.#writeInstance(value, type, type);
    else if (type.mark === Mark.Object ? isOpaque(value) : isDetached(value)) this.#refuse(value);
    else this.#writeInstance(value, type, copiedLineageOf(value) ?? this.#lineageOf(value, type));
  }

  /** What one getter gave has none of its own run: it might make another such object each time. */
  #lineageOf(value: object, type: Class): Lineage {
    return this.#isInLineage ? type : lineageOf(value, type);
  }

  #writeReference(reference: Reference): void {
    this.#outlet = undefined;
    writeReference(this.#message, reference);
  }

  #attach(value: object): void {
    // Views share their buffer only within one message.
    if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) this.#outlet = undefined;
    this.#message.attach(value);
  }

  #writeArray(array: unknown[]): void {
    if (isDense(array)) return this.#announce(array, Mark.Array);
    this.#announce(array, Mark.SparseArray);
    this.#message.number(array.length);
  }

  #writeInstance(value: object, kind: Kind, lineage: Lineage): void {
    if (lineage.members.length === 0) return this.#writeBare(value, kind);
    const message = this.#message;
    const wasLenient = this.#isLenient;
    message.unit(Mark.Instance);
    this.#writeBare(value, kind);
    this.#isLenient ||= kind.mark === Mark.Error;
    this.#writeLineage(lineage);
    const original = !this.#isLenient && this.#referrer?.referToOriginal?.(value);
    this.#isLenient = wasLenient;
    if (original) this.#writeReference(original);
    else message.unit(Mark.Undefined);
  }

  #writeBare(value: object, { mark, base }: Kind): void {
    const message = this.#message;
    if (mark === Mark.Array) return this.#writeArray(value as unknown[]);
    this.#announce(value, mark);
    if (mark === Mark.Whole) {
      this.#attach(value);
    } else if (mark === Mark.Error) {
      const { name, message: text } = value as Record<string, unknown>;
      for (const part of [knownClassOf(value as Error), name, text]) message.string(String(part));
    } else if (mark === Mark.Rebuilt) {
      const state = RECIPES[base as RebuiltClass].save(value as never);
      message.string(base);
      if (!message.primitive(state)) this.#attach(state as object);
    }
  }

  #writeLineage(lineage: Lineage): void {
    const message = this.#message;
    const lineages = (this.#lineages ??= new Map<Lineage, number>());
    const index = lineages.get(lineage);
    message.number(index ?? lineages.size);
    if (index !== undefined) return;
    lineages.set(lineage, lineages.size);
    const { name, members } = lineage;
    message.string(name);
    message.number(members.length);
    const wasInLineage = this.#isInLineage;
    this.#isInLineage = true;
    for (const { key, kind, value } of members) {
      message.primitive(typeof key === 'symbol' ? SYMBOLS.indexOf(key) : key);
      message.number(kind);
      if (kind >= Member.Value) this.#write(value);
    }
    this.#isInLineage = wasInLineage;
  }

  #announce(value: object, mark: Mark): void {
    this.#containers.add(value, mark, this.#current, this.#isLenient || mark === Mark.Error);
    this.#message.unit(mark);
  }

  #writeContents(value: object, mark: Mark): void {
    const message = this.#message;
    const fields = value as Record<string, unknown>;
    if (mark === Mark.Object || mark === Mark.SparseArray) {
      this.#writeFields(fields);
    } else if (mark === Mark.Array || mark === Mark.Set) {
      const items = mark === Mark.Set ? [...(value as Set<unknown>)] : (value as unknown[]);
      const { length } = items;
      message.number(length);
      for (let index = 0; index < length; index++) this.#write(items[index]);
    } else if (mark === Mark.Map) {
      const entries = [...(value as Map<unknown, unknown>)];
      message.number(entries.length);
      for (const [key, item] of entries) {
        this.#write(key);
        this.#write(item);
      }
    } else if (mark === Mark.Error) {
      const keys = fieldsOf(value as Error);
      message.number(keys.length);
      for (const key of keys) {
        message.string(key);
        message.primitive(Object.prototype.propertyIsEnumerable.call(value, key));
        this.#write(tryRead(() => fields[key]));
      }
    } else {
      message.number(0);
    }
  }

  #writeFields(object: Record<string, unknown>): void {
    const message = this.#message;
    const keys = Object.keys(object);
    const isInline = this.#containers.count < FEW || keys.length > LARGEST_SHAPE;
    if (isInline) {
      message.number(Keys.Inline);
      message.number(keys.length);
    } else {
      this.#writeShape(keys);
    }
    // Far faster than reading each by its key, but a getter may have removed one.
    const values = Object.values(object);
    const isInStep = values.length === keys.length;
    for (let index = 0; index < keys.length; index++) {
      const key = keys[index] as string;
      if (isInline) message.string(key);
      this.#write(isInStep ? values[index] : object[key]);
    }
  }

  #writeShape(keys: string[]): void {
    const message = this.#message;
    const shape = (this.#shapes ??= new Shape()).with(keys);
    if (shape.index !== undefined) return message.number(Keys.FirstShape + shape.index);
    shape.index = this.#shapeCount++;
    message.number(Keys.NewShape);
    message.number(keys.length);
    for (const key of keys) message.string(key);
  }

  #refuse(value: unknown): void {
    if (this.#isLenient)
      return this.#message.string(`[${describe(value)}, left on the other thread]`);
    if (this.#refusal) return;
    const path = this.#root + this.#containers.pathTo(value, this.#current);
    this.#refusal = new BridgeError(
      'TENURE_UNTRANSFERABLE',
      `${plain(shorten(path))} is ${describe(value)}, which cannot cross between threads.`,
    );
  }
}
