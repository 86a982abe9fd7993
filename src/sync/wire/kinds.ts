// What structured clone makes of each kind of object.

import { types } from 'node:util';
import { summarize } from '../../errors/text.js';

/**
 * Whether an array has neither holes nor other properties. Listing its keys is the slow way to
 * know.
 */
export function isDense(array: unknown[]): boolean {
  if (Object.values(array).length !== array.length) return false;
  if (!array.includes(undefined)) return true;
  return Object.keys(array).at(-1) === `${array.length - 1}`;
}

/**
 * A view of the bytes of a `Buffer`. A small one lies in a pool, whose other bytes must stay
 * behind.
 */
export function bytesOf(buffer: Buffer): Uint8Array {
  const isWhole = buffer.length > 0 && buffer.length === buffer.buffer.byteLength;
  return isWhole || types.isSharedArrayBuffer(buffer.buffer) ? buffer : new Uint8Array(buffer);
}

const verdicts = new WeakMap<object, boolean>();

/** Whether an instance arrives as one of its class, as a `Date` or a `Blob` does. */
export function isClonedWhole(value: object): boolean {
  if (types.isAnyArrayBuffer(value) || ArrayBuffer.isView(value)) {
    // An empty buffer may be a detached one.
    return value.byteLength > 0 || survivesCloning(value);
  }
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (!prototype) return false;
  // Only structured clone itself knows, so it is asked once for each class.
  const verdict = verdicts.get(prototype) ?? survivesCloning(value);
  verdicts.set(prototype, verdict);
  return verdict;
}

function survivesCloning(value: object): boolean {
  try {
    const prototype = Object.getPrototypeOf(structuredClone(value)) as object;
    // The prototype of a plain object is the last in its chain, in any realm.
    return Object.getPrototypeOf(prototype) !== null;
  } catch {
    return false;
  }
}

/**
 * Whether all that an object holds is hidden, as in a `URL` or a `WeakMap`: it would arrive as
 * `{}`.
 */
export function isOpaque(value: object): boolean {
  if (Object.prototype.toString.call(value) === '[object Object]') return false;
  return types.isPromise(value) || Object.keys(value).length === 0;
}

export function tryRead(object: Record<string, unknown>, key: string): unknown {
  try {
    return object[key];
  } catch (error) {
    return `[a getter that threw ${summarize(error)}]`;
  }
}
