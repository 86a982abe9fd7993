import types from 'node:util/types';
import { CancelledError, DeadlockError, defineHidden, TimeoutError } from '../../errors/classes.js';
import { suppress } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import { BridgeError } from '../error.js';
import { Copy } from './copies.js';
import { isEnumerable, tryRead } from './kinds.js';

const BUILT_IN = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

const MAKERS: Record<string, (message: string, name: string) => Error> = {
  ...Object.fromEntries(BUILT_IN.map((type) => [type.name, (text: string) => new type(text)])),
  AggregateError: (message) => new AggregateError([], message),
  SuppressedError: (message) => suppress(undefined, undefined, message),
  DOMException: (message, name) => new DOMException(message, name),
  // Tenure's own go by their code, since each thread has its own copy of the classes.
  TENURE_CANCELLED: (message) => new CancelledError(message),
  TENURE_TIMEOUT: (message) => new TimeoutError(message),
  TENURE_DEADLOCK: (message) => new DeadlockError(message),
  TENURE_WORKER_DIED: (message) => new BridgeError('TENURE_WORKER_DIED', message),
  TENURE_UNTRANSFERABLE: (message) => new BridgeError('TENURE_UNTRANSFERABLE', message),
};

export function isError(value: object): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

/**
 * Gives what {@link makeError} takes, and the fields: its own properties but for methods, and a
 * `stack` or `code` that its class provides.
 */
export function partsOf(error: Error): [[string, string, string], Map<string, unknown>] {
  const read = (key: string): unknown => tryRead(() => Reflect.get(error, key));
  const fields = new Map<string, unknown>();
  for (const key of Object.getOwnPropertyNames(error)) {
    const descriptor = Object.getOwnPropertyDescriptor(error, key);
    const value = read(key);
    // The methods of a copy may be accessors.
    const isMethod = typeof (Copy.lineageOf(error) ? value : descriptor?.value) === 'function';
    if (descriptor?.enumerable || !isMethod) fields.set(key, value);
  }
  const [name, message, stack, code] = ['name', 'message', 'stack', 'code'].map((key) =>
    fields.has(key) ? fields.get(key) : read(key),
  );
  const knownClass = knownClassOf(error, name, code);
  fields.set('stack', stack);
  if ('code' in error && knownClass !== 'DOMException') fields.set('code', code);
  // A chain lists its errors for itself.
  if (knownClass === 'SuppressedError' && !isEnumerable(error, 'errors')) fields.delete('errors');
  const text = (part: unknown): string => tryRead(() => String(part)) as string;
  return [[knownClass, text(name), text(message)], fields];
}

/** The nearest class that the other thread has too. It goes by name, to work across realms. */
function knownClassOf(error: Error, name: unknown, code: unknown): string {
  if (typeof code === 'string' && code.startsWith('TENURE_') && code in MAKERS) return code;
  if (name === 'SuppressedError' && 'error' in error && 'suppressed' in error) return name;
  for (let type = peek(error, 'constructor'); typeof type === 'function';) {
    if (Object.hasOwn(MAKERS, type.name)) return type.name;
    type = Object.getPrototypeOf(type);
  }
  return 'Error';
}

export function makeError(knownClass: string, name: string, message: string): Error {
  const error = MAKERS[knownClass]?.(message, name) ?? new Error(message);
  if (error.name !== name) defineHidden(error, 'name', name);
  return error;
}

/** Continues the stack of an error from the other thread with this one's, from `caller` outward. */
export function joinStacks(error: unknown, caller: (...args: never) => unknown): unknown {
  if (!(error instanceof Error) || typeof error.stack !== 'string') return error;
  const here = { stack: '' };
  Error.captureStackTrace(here, caller);
  const frames = here.stack.slice(here.stack.indexOf('\n') + 1);
  defineHidden(error, 'stack', `${error.stack}\n    --- across the bridge ---\n${frames}`);
  return error;
}
