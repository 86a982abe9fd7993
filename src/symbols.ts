import { defineHidden } from './errors/classes.js';

// In a `vm` context, Node 20 and 22 lack both symbols. These are the ones they use outside it.
export const asyncDispose: typeof Symbol.asyncDispose =
  Symbol.asyncDispose ?? Symbol.for('nodejs.asyncDispose');
export const dispose: typeof Symbol.dispose = Symbol.dispose ?? Symbol.for('nodejs.dispose');

export const inspect = Symbol.for('nodejs.util.inspect.custom');

/** Keys the getter by which a scope, lazy or host shows its lifetime to the rest of the library. */
export const lifetimeKey = Symbol('lifetime');

/** Makes a method the `Symbol.asyncDispose` of its class too, as on `AsyncDisposableStack`. */
export function aliasAsyncDispose<T extends object>(prototype: T, method: keyof T): void {
  defineHidden(prototype, asyncDispose, prototype[method]);
}
