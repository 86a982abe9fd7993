// What structured clone makes of each kind of object. That depends on the object alone: one of the
// same prototype may be a proxy, or an imitation.

import types from 'node:util/types';
import { runInThisContext } from 'node:vm';
import { isObject } from '../../errors/checks.js';
import { classOf, summarize } from '../../errors/text.js';

const TYPED_ARRAY = Object.getPrototypeOf(Uint8Array.prototype) as object;

export function isIterable(value: Partial<Iterable<unknown> & AsyncIterable<unknown>>): boolean {
  return value[Symbol.iterator] !== undefined || value[Symbol.asyncIterator] !== undefined;
}

export function isEnumerable(object: object, key: string): boolean {
  return Object.prototype.propertyIsEnumerable.call(object, key);
}

function hasTag(value: object): boolean {
  return Object.prototype.toString.call(value) !== '[object Object]';
}

/** Whether it is of no class of the language that has a hidden state. */
export function isOrdinary(value: object): boolean {
  return (
    !hasTag(value) &&
    // These have their tag from their prototype, which may have been changed.
    !(ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) &&
    !(types.isMap(value) || types.isSet(value))
  );
}

/** The class of the language, if it is of one that structured clone carries whole. */
export function wholeClassOf(value: object): string | undefined {
  if (ArrayBuffer.isView(value))
    return (Reflect.get(TYPED_ARRAY, Symbol.toStringTag, value) as string) ?? 'DataView';
  if (types.isArrayBuffer(value)) return 'ArrayBuffer';
  if (types.isSharedArrayBuffer(value)) return 'SharedArrayBuffer';
  if (types.isRegExp(value)) return 'RegExp';
  return types.isBoxedPrimitive(value) ? clonedClassOf(value) : undefined;
}

/** The class as which it arrives. This runs the getters of all that it leads to. */
export function clonedClassOf(value: object): string | undefined {
  try {
    // The global of a test's DOM has no `structuredClone`.
    return classOf((runInThisContext('structuredClone') as typeof structuredClone)(value));
  } catch {
    return undefined;
  }
}

/** An empty buffer may be a detached one, which the port would refuse. */
export function isDetached(value: object): boolean {
  if (!ArrayBuffer.isView(value) && !types.isArrayBuffer(value)) return false;
  const size = (ArrayBuffer.isView(value) ? value.buffer : value)?.byteLength;
  return !(size > 0) && clonedClassOf(value) === undefined;
}

/**
 * Whether all that an object holds is hidden, as in a `WeakMap` or an `AbortSignal`: it would
 * arrive as `{}`.
 */
export function isOpaque(value: object, keys: readonly string[]): boolean {
  if (keys.length > 0 || Object.getPrototypeOf(value) === Object.prototype)
    return types.isPromise(value);
  return hasTag(value);
}

/**
 * Gives what came through a port the classes of this realm. Under Jest, and in vitest's `vmThreads`,
 * that is not the realm of the port, and a `RegExp` would be no `instanceof RegExp`.
 */
export function naturalize(value: unknown): unknown {
  if (!isObject(value) || Object.prototype.isPrototypeOf.call(Object.prototype, value))
    return value;
  const name = wholeClassOf(value);
  if (!name) return value;
  naturalize((value as Partial<ArrayBufferView>).buffer);
  const type = Reflect.get(globalThis, name) as { prototype: object } | undefined;
  return type ? Object.setPrototypeOf(value, type.prototype) : value;
}

/** For the parts of an error, which must arrive whatever it holds. */
export function tryRead(read: () => unknown): unknown {
  try {
    return read();
  } catch (error) {
    return describeFailure(error);
  }
}

export function describeFailure(error: unknown): string {
  return `[a getter that threw ${summarize(error)}]`;
}
