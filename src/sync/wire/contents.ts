// Takes one object apart, for the walk that writes it.

import types from 'node:util/types';
import { Copy } from './copies.js';
import { isError, partsOf } from './errors.js';
import { Mark, type Lineage } from './format.js';
import {
  isDetached,
  isIterable,
  isOpaque,
  isOrdinary,
  isProxyOfBytes,
  platformClassOf,
  wholeClassOf,
} from './kinds.js';
import { classFor, lineageOf, type Class, type Classes } from './members.js';
import { rebuiltClassOf, RECIPES } from './rebuilt.js';

/** Listing the keys of a longer array would take ten times as long as taking its elements. */
const LONG = 256;

const NONE: readonly never[] = [];

/** Stands for an item that a getter has deleted since it was listed. */
export const REMOVED = Symbol('removed');

/** What is to be written of an object, and how far that has got. */
export class Contents {
  readonly owner: object;
  readonly mark: Mark;
  /** Absent if the items go by position. */
  readonly keys: readonly string[] | undefined;
  /** Absent if each is read by its key when its turn comes. */
  readonly items: readonly unknown[] | undefined;
  readonly count: number;
  /** What the other side makes the empty object from. */
  head: readonly unknown[] | undefined;
  lineage: Lineage | undefined;
  written = 0;
  /** The contents in which it was met. */
  parent: Contents | undefined;
  depth = 0;
  /** Its place among the objects of the value. */
  index = 0;

  constructor(owner: object, mark: Mark, keys?: readonly string[], items?: readonly unknown[]) {
    this.owner = owner;
    this.mark = mark;
    this.keys = keys;
    this.items = items;
    this.count = (keys ?? items ?? NONE).length;
  }

  withHead(...head: unknown[]): this {
    this.head = head;
    return this;
  }

  /** Reads the next item, and runs its getter if it has one. */
  take(): unknown {
    const at = this.written++;
    const { owner, keys, items } = this;
    if (items) return at in items ? items[at] : REMOVED;
    const key = keys?.[at] as string;
    return Object.hasOwn(owner, key) ? (owner as Record<string, unknown>)[key] : REMOVED;
  }

  /** The key of the item that was written last, or else its position. */
  get key(): string {
    const at = this.written - 1;
    if (this.mark !== Mark.Map) return this.keys?.[at] ?? `${at}`;
    const key = this.items?.[at & ~1];
    return typeof key === 'string' ? key : `${at >> 1}`;
  }

  /** Whether that item was made by code, which may never run out of them. */
  get isComputed(): boolean {
    const { owner, key } = this;
    return types.isProxy(owner) || Object.getOwnPropertyDescriptor(owner, key)?.get !== undefined;
  }
}

/** Gives nothing for a function, or an object that cannot cross. */
export function contentsOf(value: object, classes: Classes): Contents | undefined {
  if (typeof value === 'function') return undefined;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (Array.isArray(value)) {
    const isPlain = prototype === Array.prototype && !Object.hasOwn(value, 'raw');
    return withLineage(ofArray(value), isPlain ? undefined : classFor(value, 'Array', classes));
  }
  if (isOrdinary(value)) {
    const isPlain = prototype === Object.prototype && !isIterable(value);
    const type = isPlain ? undefined : classFor(value, 'Object', classes);
    if (type && isProxyOfBytes(value)) return undefined;
    if (!type || !(type.hasCloneMethod || value instanceof Error))
      return withLineage(new Contents(value, Mark.Object, Object.keys(value)), type);
  }
  const [base, contents] = ofSpecial(value, classes) ?? [];
  return contents && withLineage(contents, classFor(value, base as string, classes));
}

function withLineage(contents: Contents, type: Class | undefined): Contents {
  const { owner, mark, keys = NONE } = contents;
  contents.lineage = Copy.lineageOf(owner) ?? (type && lineageOf(owner, mark, keys, type));
  return contents;
}

function ofArray(array: unknown[]): Contents {
  const { length } = array;
  const items = length > LONG ? Object.values(array) : undefined;
  if (items?.length === length && !hasHole(array))
    return new Contents(array, Mark.Array, undefined, items);
  const keys = Object.keys(array);
  // Indexes are listed first, and in order.
  if (keys.length === length && (length === 0 || keys[length - 1] === `${length - 1}`))
    return new Contents(array, Mark.Array, undefined, array);
  const taken = items?.length === keys.length ? items : undefined;
  return new Contents(array, Mark.SparseArray, keys, taken).withHead(length);
}

function hasHole(array: unknown[]): boolean {
  for (let index = 0; index < array.length; index++) if (!(index in array)) return true;
  return false;
}

/** Gives the class that the copy will be of, too. */
function ofSpecial(value: object, classes: Classes): [base: string, Contents] | undefined {
  // The iterator of a subclass may give something else than what it holds.
  if (types.isMap(value)) {
    const items: unknown[] = [];
    Map.prototype.forEach.call(value, (item, key) => items.push(key, item));
    return ['Map', new Contents(value, Mark.Map, undefined, items)];
  }
  if (types.isSet(value))
    return ['Set', new Contents(value, Mark.Set, undefined, [...Set.prototype.values.call(value)])];
  if (isError(value)) {
    const { head, fields } = partsOf(value);
    const contents = new Contents(value, Mark.Error, [...fields.keys()], [...fields.values()]);
    return [head[0], contents.withHead(...head)];
  }
  if (isDetached(value)) return undefined;
  const rebuilt = rebuiltClassOf(value);
  const base =
    rebuilt ??
    wholeClassOf(value) ??
    platformClassOf(value, classFor(value, 'Object', classes).hasCloneMethod);
  if (base) {
    const recipe = rebuilt ?? 'Whole';
    const state = RECIPES[recipe].save(value as never);
    return [base, new Contents(value, Mark.Rebuilt).withHead(recipe, state)];
  }
  const keys = Object.keys(value);
  return isOpaque(value, keys) ? undefined : ['Object', new Contents(value, Mark.Object, keys)];
}
