import { isObject } from './errors/checks.js';
import { defineHidden } from './errors/classes.js';

/**
 * In a `vm` context, Node 20 and 22 lack both symbols. Node's own objects then use the first of
 * these stand-ins, and the code that compilers make of `using` looks for the second.
 */
function keysFor(name: 'asyncDispose' | 'dispose'): readonly [symbol, ...symbol[]] {
  const known = Symbol[name] as symbol | undefined;
  return known ? [known] : [Symbol.for(`nodejs.${name}`), Symbol.for(`Symbol.${name}`)];
}

/** Every key under which this engine may look for the method, or an object may have it. */
export const asyncDisposeKeys = /* @__PURE__ */ keysFor('asyncDispose');
export const disposeKeys = /* @__PURE__ */ keysFor('dispose');

export const asyncDispose: typeof Symbol.asyncDispose = asyncDisposeKeys[0] as never;
export const dispose: typeof Symbol.dispose = disposeKeys[0] as never;

export const inspect = Symbol.for('nodejs.util.inspect.custom');

/** Makes a method the `Symbol.asyncDispose` of its class too, as on `AsyncDisposableStack`. */
export function aliasAsyncDispose<T extends object>(prototype: T, method: keyof T): void {
  for (const key of asyncDisposeKeys) defineHidden(prototype, key, prototype[method]);
}

/** The same for `Symbol.dispose`. */
export function aliasDispose<T extends object>(prototype: T, method: keyof T): void {
  for (const key of disposeKeys) defineHidden(prototype, key, prototype[method]);
}

type Methods = Readonly<Record<symbol, unknown>>;

// Where the engine has the real symbols, there are no others.
const [, otherAsyncDispose] = asyncDisposeKeys;
const [, otherDispose] = disposeKeys;

export function asyncMethodOf(value: object): unknown {
  const methods = value as Methods;
  return methods[asyncDispose] ?? (otherAsyncDispose && methods[otherAsyncDispose]);
}

export function syncMethodOf(value: object): unknown {
  const methods = value as Methods;
  return methods[dispose] ?? (otherDispose && methods[otherDispose]);
}

export function isDisposable(value: unknown): value is object {
  return isObject(value) && typeof (asyncMethodOf(value) ?? syncMethodOf(value)) === 'function';
}
