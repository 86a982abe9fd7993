// A lent object that holds functions is a copy, while those functions run on the original. What they
// change there has to show in the copy, as `closed` must after a transaction's `rollback()`.

import { isObject } from '../../errors/checks.js';
import { peek } from '../../errors/peek.js';

/** A longer string is content and no state, and too dear to copy after each call. */
const LONGEST = 1000;

const lastRead = new WeakMap<object, Map<string, unknown>>();

/** Call it as soon as the copy is whole. */
export function noteFields(copy: object): void {
  const isState = (value: unknown): boolean =>
    typeof value === 'string' ? value.length <= LONGEST : !isObject(value);
  lastRead.set(copy, new Map(Object.entries(copy).filter(([, value]) => isState(value))));
}

/** Sets the primitive fields that have changed in the original. */
export function updateFields(copy: object, read: (keys: string[]) => unknown): void {
  const last = lastRead.get(copy);
  if (!last?.size) return;
  try {
    for (const [key, value] of read([...last.keys()]) as Map<string, unknown>) {
      const isWritable = Object.getOwnPropertyDescriptor(copy, key)?.writable;
      if (isWritable && !Object.is(value, last.get(key))) Reflect.set(copy, key, value);
      last.set(key, value);
    }
  } catch (error) {
    // The call may have ended the loan, or the worker.
    if (peek(error, 'code') !== 'TENURE_CLOSED') throw error;
  }
}
