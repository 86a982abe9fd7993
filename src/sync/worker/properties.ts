import types from 'node:util/types';
import { isObject } from '../../errors/checks.js';
import { encode, STOP, type Referrer } from '../wire/encode.js';
import { Trait, type Reference } from '../wire/format.js';
import { isOrdinary } from '../wire/kinds.js';
import { signatureOf, writeReference } from '../wire/references.js';
import type { Writer } from '../wire/writer.js';
import type { Call } from './call.js';
import { Lending } from './referrers.js';
import type { Loans, Store } from './store.js';
import { referToStub } from './stubs.js';

/** How many objects are searched for a function before the copying begins. */
const MOST_SEARCHED = 64;

/**
 * Makes the reply to the reading of a property. Data is copied. An object that cannot be, such as a
 * namespace of functions, stays behind a handle.
 */
export function encodeProperty(
  begin: () => Writer,
  call: Call,
  value: unknown,
  store: Store,
): Writer {
  const { target, label } = call;
  const lender = target ?? store.module;
  const loans: Loans = new Set();
  const terms = { handles: (lender.loans ??= new Set()), functions: loans, originals: loans };
  const lending = new Lending(store, terms, target);
  const write = (referrer: Referrer): Writer => {
    const message = begin();
    encode(message, value, label, referrer);
    return message;
  };
  const refer = (reference: Reference): Writer => {
    const message = begin();
    writeReference(message, reference);
    return message;
  };

  try {
    if (typeof value === 'function') return refer(referToFunction(value, call, lending));
    if (typeof value !== 'object' || !value || isCollection(value)) return write(lending);
    if (holdsFunction(value, store, target?.value)) return refer(lending.lend(value));
    try {
      return write({
        refer(part, holder) {
          if (typeof part === 'function') throw STOP;
          return lending.refer(part, holder);
        },
        referToOriginal: (part) => lending.referToOriginal(part),
      });
    } catch (error) {
      const { code } = Object(error) as { code?: unknown };
      if (error !== STOP && code !== 'TENURE_UNTRANSFERABLE') throw error;
      return refer(lending.lend(value));
    }
  } finally {
    const before = lender.byProperty?.get(label);
    if (loans.size > 0) (lender.byProperty ??= new Map()).set(label, loans);
    if (before) store.endLoans(before);
  }
}

/** A class needs a handle of its own, to be the same class when it is passed back. */
function referToFunction(value: object, { property }: Call, lending: Lending): Reference {
  const isClass = Object.getOwnPropertyDescriptor(value, 'prototype')?.writable === false;
  const isMethod = !isClass && value === property?.member;
  return (
    referToStub(value) ??
    (isMethod
      ? { id: 0, traits: Trait.Method, signature: signatureOf(value) }
      : lending.lend(value, isClass ? undefined : property?.holder))
  );
}

/** Finds most namespaces without copying their data, or running a getter in it. */
function holdsFunction(root: object, store: Store, owner?: object): boolean {
  const found = new Set([root]);
  for (const object of found) {
    const isCopied = object !== owner && !store.mustStay(object);
    if (!isCopied || !isOrdinary(object) || object instanceof Error) continue;
    for (const key of Object.keys(object)) {
      const value: unknown = Object.getOwnPropertyDescriptor(object, key)?.value;
      if (typeof value === 'function') return true;
      if (isObject(value) && found.size < MOST_SEARCHED) found.add(value);
    }
  }
  return false;
}

function isCollection(value: object): boolean {
  return Array.isArray(value) || types.isMap(value) || types.isSet(value);
}
