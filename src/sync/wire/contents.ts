// Takes one object apart, for the walk that writes it.

import types from 'node:util/types';
import { peek } from '../../errors/peek.js';
import { Copy } from './copies.js';
import { isError, partsOf } from './errors.js';
import { Mark, type Lineage } from './format.js';
import {
  clonedClassOf,
  isDetached,
  isIterable,
  isOpaque,
  isOrdinary,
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
  readonly head: unknown[] | undefined;
  lineage: Lineage | undefined;
  written = 0;
  /** The contents in which it was met. */
  parent: Contents | undefined;
  /** Past the first few levels, only those that a getter or a proxy made count. */
  depth = 0;
  /** Below the getters of an error: how many more errors may lead to further ones. */
  allowance: { left: number; spentBy?: Contents | undefined } | undefined;

  constructor(owner: object, mark: Mark, keys?: string[], items?: unknown[], head?: unknown[]) {
    this.head = head;
    this.owner = owner;
    this.mark = mark;
    this.keys = keys;
    this.items = items;
    this.count = (keys ?? items ?? NONE).length;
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

/**
 * Gives nothing for a function, or an object that cannot cross.
 *
 * @param mayRun - Whether the getters of an error are to be run.
 */
export function contentsOf(value: object, classes: Classes, mayRun: boolean): Contents | undefined {
  if (typeof value === 'function') return undefined;
  const prototype: unknown = Object.getPrototypeOf(value);
  let type: Class | undefined;
  let contents: Contents | undefined;
  if (Array.isArray(value)) {
    if (prototype !== Array.prototype || Object.hasOwn(value, 'raw'))
      type = classFor(value, 'Array', classes);
    contents = ofArray(value);
  } else if (isOrdinary(value)) {
    if (prototype !== Object.prototype || isIterable(value))
      type = classFor(value, 'Object', classes);
    // A proxy of bytes would arrive as an object with a key for each.
    if (type && types.isProxy(value) && 'BYTES_PER_ELEMENT' in value) return undefined;
    // Each of these becomes a field when it is first read.
    if (type?.isOfFiles)
      for (const key of ['atime', 'mtime', 'ctime', 'birthtime']) peek(value, key);
    if (!type || !(type.isOfPlatform || value instanceof Error))
      contents = new Contents(value, Mark.Object, Object.keys(value));
  }
  if (!contents) {
    const special = ofSpecial(value, classes);
    if (!special) return undefined;
    [type, contents] = [classFor(value, special[0], classes), special[1]];
  }
  const { mark, keys = NONE } = contents;
  contents.lineage = Copy.lineageOf(value) ?? (type && lineageOf(value, mark, keys, type, mayRun));
  return contents;
}

function ofArray(array: unknown[]): Contents {
  const { length } = array;
  const items = length > LONG ? Object.values(array) : undefined;
  if (items?.length === length && items.every((_, index) => index in array))
    return new Contents(array, Mark.Array, undefined, items);
  const keys = Object.keys(array);
  // Indexes are listed first, and in order.
  if (keys.length === length && (length === 0 || keys[length - 1] === `${length - 1}`))
    return new Contents(array, Mark.Array, undefined, array);
  const taken = items?.length === keys.length ? items : undefined;
  return new Contents(array, Mark.SparseArray, keys, taken, [length]);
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
    const [head, fields] = partsOf(value);
    const [keys, items] = [[...fields.keys()], [...fields.values()]];
    return [head[0], new Contents(value, Mark.Error, keys, items, head)];
  }
  if (isDetached(value)) return undefined;
  const rebuilt = rebuiltClassOf(value);
  const base =
    rebuilt ??
    wholeClassOf(value) ??
    (classFor(value, 'Object', classes).isOfPlatform && clonedClassOf(value));
  if (base) {
    const recipe = rebuilt ?? 'Whole';
    const head = [recipe, RECIPES[recipe].save(value as never)];
    return [base, new Contents(value, Mark.Rebuilt, undefined, undefined, head)];
  }
  const keys = Object.keys(value);
  return isOpaque(value, keys) ? undefined : ['Object', new Contents(value, Mark.Object, keys)];
}
