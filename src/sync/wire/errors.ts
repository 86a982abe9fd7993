import types from 'node:util/types';
import { CancelledError, DeadlockError, defineHidden, TimeoutError } from '../../errors/classes.js';
import { isSuppression, suppress } from '../../errors/combine.js';
import { BridgeError } from '../error.js';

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

/**
 * The nearest class of an error that the other thread has too. It goes by name, to work across
 * realms.
 */
export function knownClassOf(error: Error): string {
  const { code } = error as { code?: unknown };
  if (typeof code === 'string' && code.startsWith('TENURE_') && code in MAKERS) return code;
  if (isSuppression(error)) return 'SuppressedError';
  for (let type: unknown = error.constructor; typeof type === 'function';) {
    if (Object.hasOwn(BUILT_IN, type.name) || Object.hasOwn(MAKERS, type.name)) return type.name;
    type = Object.getPrototypeOf(type);
  }
  return 'Error';
}

/** The fields to send: its own but for methods, and a `stack` or `code` that its class provides. */
export function fieldsOf(error: Error): string[] {
  const isField = (key: string): boolean => {
    const descriptor = Object.getOwnPropertyDescriptor(error, key);
    // A chain lists its errors for itself.
    if (key === 'errors' && !descriptor?.enumerable && isSuppression(error)) return false;
    return descriptor?.enumerable || typeof descriptor?.value !== 'function';
  };
  const fields = new Set(Object.getOwnPropertyNames(error).filter(isField)).add('stack');
  if ('code' in error && knownClassOf(error) !== 'DOMException') fields.add('code');
  return [...fields];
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
