import { isObject, mismatch } from '../errors/checks.js';
import { classOf } from '../errors/text.js';
import type { Lifetime } from './lifetime.js';
import { link } from './list.js';
import { report } from './report.js';
import { asyncDispose, dispose } from '../symbols.js';

type Style = 'asyncDispose' | 'dispose' | 'adopt' | 'defer' | 'onExit';
type Callback = (this: unknown, argument?: unknown) => unknown;

/** The values that a resource might return and that already have an owner. */
const owned = new WeakSet<object>();

/**
 * Tracking a value costs more than all the rest of `use`, so it is done only while this is above 0.
 */
export const openings = { inFlight: 0 };

/** One entry of a lifetime's stack. */
export class Cleanup {
  older: Cleanup | Lifetime | undefined;
  newer: Cleanup | Lifetime | undefined;
  readonly value: unknown;
  readonly #style: Style;
  readonly #callback: Callback;
  #isTracked = false;

  constructor(style: Style, callback: (argument: never) => unknown, value?: unknown) {
    this.#style = style;
    this.#callback = callback as Callback;
    this.value = value;
  }

  get name(): string {
    const isMethod = this.#style === 'asyncDispose' || this.#style === 'dispose';
    return (isMethod ? undefined : this.#callback.name) || classOf(this.value) || 'cleanup';
  }

  pushOnto(lifetime: Lifetime, isTracked = openings.inFlight > 0): void {
    lifetime.stack = link(lifetime.stack, this);
    if (isTracked && isObject(this.value)) {
      this.#isTracked = true;
      owned.add(this.value);
    }
  }

  /** Returns what the close must wait for. */
  run(lifetime: Lifetime): unknown {
    const callback = this.#callback;
    const { value } = this;
    // A pool may hand the same object to another resource later.
    if (this.#isTracked) owned.delete(value as object);
    switch (this.#style) {
      case 'asyncDispose':
        return callback.call(value);
      case 'dispose':
        return disposeNow(lifetime, callback, value);
      case 'adopt':
        return callback(value);
      case 'defer':
        return callback();
      case 'onExit':
        return callback(lifetime.outcome);
    }
  }
}

/** The language does not wait for what `Symbol.dispose` returns, but its error must not be lost. */
async function disposeNow(lifetime: Lifetime, method: Callback, value: unknown): Promise<void> {
  const result = method.call(value);
  if (result instanceof Promise) result.catch((error: unknown) => report(lifetime, error));
}

/** The cleanup that disposes a value, if it is disposable. */
export function disposalOf(value: unknown): Cleanup | undefined {
  if (!isObject(value)) return undefined;
  const asyncMethod: unknown = (value as Partial<AsyncDisposable>)[asyncDispose];
  const method: unknown = asyncMethod ?? (value as Partial<Disposable>)[dispose];
  if (typeof method !== 'function') return undefined;
  return new Cleanup(
    method === asyncMethod ? 'asyncDispose' : 'dispose',
    method as Callback,
    value,
  );
}

export function notDisposable(value: unknown): Error {
  return mismatch('value', 'disposable (await a promise first; adopt anything else)', value);
}

export function isOwned(value: object): boolean {
  return owned.has(value);
}
