// What structured clone makes of each kind of object.

import types from 'node:util/types';
import { runInThisContext } from 'node:vm';
import { isObject } from '../../errors/checks.js';
import { classOf, summarize } from '../../errors/text.js';

/**
 * Whether an array has neither holes nor other properties. Listing its keys is the slow way to
 * know.
 */
export function isDense(array: unknown[]): boolean {
  if (Object.values(array).length !== array.length) return false;
  if (!array.includes(undefined)) return true;
  return Object.keys(array).at(-1) === `${array.length - 1}`;
}

export function isIterable(value: Partial<Iterable<unknown> & AsyncIterable<unknown>>): boolean {
  return value[Symbol.iterator] !== undefined || value[Symbol.asyncIterator] !== undefined;
}

/** Whether it is of a class of the language that structured clone carries whole. */
function isWholeBuiltIn(value: object): boolean {
  return (
    ArrayBuffer.isView(value) ||
    types.isAnyArrayBuffer(value) ||
    types.isRegExp(value) ||
    (types.isBoxedPrimitive(value) && !types.isSymbolObject(value))
  );
}

/** The global of a test's DOM has no `structuredClone`. */
export function clone<T>(value: T, options?: { transfer: object[] }): T {
  realClone ??= runInThisContext('structuredClone') as typeof clone;
  return realClone(value, options);
}

let realClone: typeof clone | undefined;

const clonedClasses = new WeakMap<object, string | undefined>();

/** The class as which an instance arrives, if it does so as a `RegExp` or a `Blob` does. */
export function clonedClassOf(value: object): string | undefined {
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (!prototype) return undefined;
  // Only structured clone itself knows, so it is asked once for each class.
  if (!clonedClasses.has(prototype)) clonedClasses.set(prototype, askStructuredClone(value));
  return clonedClasses.get(prototype);
}

function askStructuredClone(value: object): string | undefined {
  if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) {
    // That spares a copy of the bytes.
    return Object.prototype.toString.call(value).slice('[object '.length, -1);
  }
  try {
    return classOf(clone(value));
  } catch {
    return undefined;
  }
}

/** An empty buffer may be a detached one, which the port would refuse. */
export function isDetached(value: object): boolean {
  if (!ArrayBuffer.isView(value) && !types.isArrayBuffer(value)) return false;
  const buffer = ArrayBuffer.isView(value) ? value.buffer : value;
  if (buffer.byteLength > 0) return false;
  try {
    return new Uint8Array(buffer).length > 0;
  } catch {
    return true;
  }
}

/**
 * Gives what came through a port the classes of this realm. Under Jest, and in vitest's `vmThreads`,
 * that is not the realm of the port, and a `RegExp` would be no `instanceof Date`.
 */
export function naturalize(value: unknown): unknown {
  if (!isObject(value) || Object.prototype.isPrototypeOf.call(Object.prototype, value))
    return value;
  if (!isWholeBuiltIn(value)) return value;
  naturalize((value as Partial<ArrayBufferView>).buffer);
  const type = Reflect.get(globalThis, classOf(value) ?? '') as { prototype: object } | undefined;
  return type ? Object.setPrototypeOf(value, type.prototype) : value;
}

/**
 * Whether all that an object holds is hidden, as in a `WeakMap` or an `AbortSignal`: it would
 * arrive as `{}`.
 */
export function isOpaque(value: object): boolean {
  return hasTag(value) && (types.isPromise(value) || Object.keys(value).length === 0);
}

export function hasTag(value: object): boolean {
  return Object.prototype.toString.call(value) !== '[object Object]';
}

/** For the parts of an error, which must arrive whatever it holds. */
export function tryRead(read: () => unknown): unknown {
  try {
    return read();
  } catch (error) {
    return `[a getter that threw ${summarize(error)}]`;
  }
}
