// A lent object that holds functions is a copy, while those functions run on the original. What they
// change there has to show in the copy, as `closed` must after a transaction's `rollback()`.

import { isObject } from '../../errors/checks.js';
import { peek } from '../../errors/peek.js';

/** Gives those of the original's fields that hold a primitive. */
type ReadFields = (keys: string[]) => Map<string, unknown>;

const lastRead = new WeakMap<object, Map<string, unknown>>();

/** Calls a function of `copy`, and then sets the primitive fields that have changed in the original. */
export function callAndUpdate(copy: object, call: () => unknown, read: ReadFields): unknown {
  const keys = Object.keys(copy).filter((key) => {
    const descriptor = Object.getOwnPropertyDescriptor(copy, key);
    return descriptor?.writable && !isObject(descriptor.value);
  });
  if (keys.length === 0) return call();
  const before = lastRead.get(copy) ?? read(keys);
  try {
    return call();
  } finally {
    const after = readUnlessEnded(keys, read) ?? before;
    lastRead.set(copy, after);
    for (const [key, value] of after)
      if (before.has(key) && !Object.is(value, before.get(key))) Reflect.set(copy, key, value);
  }
}

/** The call may have ended the loan, or the worker. */
function readUnlessEnded(keys: string[], read: ReadFields): Map<string, unknown> | undefined {
  try {
    return read(keys);
  } catch (error) {
    if (peek(error, 'code') !== 'TENURE_CLOSED') throw error;
    return undefined;
  }
}
