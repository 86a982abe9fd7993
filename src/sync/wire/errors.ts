import types from 'node:util/types';
import { CancelledError, DeadlockError, defineHidden, TimeoutError } from '../../errors/classes.js';
import { suppress } from '../../errors/combine.js';
import { peek } from '../../errors/peek.js';
import { BridgeError } from '../error.js';
import { copiedLineageOf } from './copies.js';
import { tryRead } from './kinds.js';

const BUILT_IN: Record<string, ErrorConstructor> = {
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
};

const MAKERS: Record<string, (message: string, name: string) => Error> = {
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

interface Parts {
  /** What {@link makeError} takes. */
  readonly head: [knownClass: string, name: string, message: string];
  readonly keys: string[];
  readonly items: unknown[];
  readonly hidden: Set<string>;
}

/** Its fields are its own properties but for methods, and a `stack` or `code` that its class provides. */
export function partsOf(error: Error): Parts {
  const known = new Map<string, unknown>();
  const read = (key: string): unknown => {
    if (!known.has(key))
      known.set(
        key,
        tryRead(() => Reflect.get(error, key)),
      );
    return known.get(key);
  };
  const text = (key: string): string => tryRead(() => String(read(key))) as string;
  const knownClass = knownClassOf(error, read('name'), read('code'));
  const isField = (key: string): boolean => {
    const descriptor = Object.getOwnPropertyDescriptor(error, key);
    if (descriptor?.enumerable) return true;
    // A chain lists its errors for itself.
    if (key === 'errors' && knownClass === 'SuppressedError') return false;
    // The methods of a copy are accessors.
    return typeof (copiedLineageOf(error) ? read(key) : descriptor?.value) !== 'function';
  };
  const fields = new Set(Object.getOwnPropertyNames(error).filter(isField)).add('stack');
  if ('code' in error && knownClass !== 'DOMException') fields.add('code');
  const keys = [...fields];
  return {
    head: [knownClass, text('name'), text('message')],
    keys,
    items: keys.map(read),
    hidden: new Set(keys.filter((key) => !Object.prototype.propertyIsEnumerable.call(error, key))),
  };
}

/** The nearest class that the other thread has too. It goes by name, to work across realms. */
function knownClassOf(error: Error, name: unknown, code: unknown): string {
  if (typeof code === 'string' && code.startsWith('TENURE_') && code in MAKERS) return code;
  if (name === 'SuppressedError' && 'error' in error && 'suppressed' in error) return name;
  for (let type = peek(error, 'constructor'); typeof type === 'function';) {
    if (Object.hasOwn(BUILT_IN, type.name) || Object.hasOwn(MAKERS, type.name)) return type.name;
    type = Object.getPrototypeOf(type);
  }
  return 'Error';
}

export function makeError(knownClass: string, name: string, message: string): Error {
  const error = MAKERS[knownClass]?.(message, name) ?? new (BUILT_IN[knownClass] ?? Error)(message);
  if (error.name !== name) defineHidden(error, 'name', name);
  return error;
}

/**
 * Continues the stack of an error from the other thread with this thread's, from `caller` outward.
 */
export function joinStacks(error: unknown, caller: (...args: never) => unknown): unknown {
  if (!(error instanceof Error) || typeof error.stack !== 'string') return error;
  const here = { stack: '' };
  Error.captureStackTrace(here, caller);
  const frames = here.stack.slice(here.stack.indexOf('\n') + 1);
  defineHidden(error, 'stack', `${error.stack}\n    --- across the bridge ---\n${frames}`);
  return error;
}
