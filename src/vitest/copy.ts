import { isObject } from '../errors/checks.js';
import { defineHidden } from '../errors/classes.js';

const STANDARD = ['name', 'message', 'stack', 'cause'];

/** A copy of an error and its causes, which vitest serializes as it would the original. */
export function copyOf(error: object, copies = new Map<object, object>()): object {
  // The prototype stays, since that is how vitest knows a `skip()`.
  const copy = Object.create(Object.getPrototypeOf(error) as object | null) as object;
  copies.set(error, copy);
  for (const [key, value] of fieldsOf(error)) {
    const isCause = key === 'cause' && isObject(value);
    setField(copy, key, isCause ? (copies.get(value) ?? copyOf(value, copies)) : value);
  }
  // It has been applied, and might need private fields.
  if ('toJSON' in copy) defineHidden(copy, 'toJSON', undefined);
  return copy;
}

/** What vitest would read of an error. Getters are called here, on the object that they belong to. */
function fieldsOf(error: object): Map<string, unknown> {
  const fields = new Map<string, unknown>();
  const read = (from: object, key: string): void => {
    try {
      if (key in from) fields.set(key, Reflect.get(from, key));
    } catch {
      fields.set(key, '<unreadable>');
    }
  };
  for (const key of STANDARD) read(error, key);
  const source = toJSON(error);
  for (const key of keysOf(source)) if (!fields.has(key)) read(source, key);
  return fields;
}

/** An object's own keys, and those of the getters of its classes. */
function keysOf(object: object): string[] {
  const keys = Object.getOwnPropertyNames(object);
  for (let type = Reflect.getPrototypeOf(object); type; type = Reflect.getPrototypeOf(type)) {
    for (const [key, property] of Object.entries(Object.getOwnPropertyDescriptors(type))) {
      if ('get' in property && key !== '__proto__') keys.push(key);
    }
  }
  return keys;
}

function toJSON(error: object): object {
  try {
    const json = (error as { toJSON?(): unknown }).toJSON?.();
    return isObject(json) ? json : error;
  } catch {
    return error;
  }
}

export function setField(copy: object, key: string, value: unknown): void {
  const enumerable = !STANDARD.includes(key);
  Object.defineProperty(copy, key, { value, enumerable, writable: true, configurable: true });
}
