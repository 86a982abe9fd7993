import { isThenable } from '../../errors/checks.js';
import { asyncDispose } from '../../symbols.js';
import { isIterable } from '../wire/kinds.js';
import type { Cursor } from '../wire/protocol.js';

type AnyIterator = Iterator<unknown> | AsyncIterator<unknown>;
type AnyIterable = Partial<Iterable<unknown> & AsyncIterable<unknown>>;

/** Whether a copy would be of no use: all that it does is to give items, one after another. */
export function isStream(value: object): boolean {
  if (Array.isArray(value) || !isIterable(value)) return false;
  if (typeof (value as Partial<AnyIterator>).next === 'function') return true;
  return (
    Symbol.asyncIterator in value &&
    Object.values(value).every((field) => typeof field === 'function')
  );
}

/** Whether it is a generator, or an iterator of a collection. */
export function isBuiltInIterator(value: object): boolean {
  return /(?:Generator|Iterator| Helper)\]$/.test(Object.prototype.toString.call(value));
}

/** Makes something for a scope to dispose of an iterator that has no method for that. */
export function closerOf(value: object): AsyncDisposable {
  return {
    async [asyncDispose]() {
      if (isStream(value)) await (value as Partial<AnyIterator>).return?.();
    },
  };
}

/** One loop of the caller's. Over a synchronous iterator, each step is synchronous. */
export class Loop implements Cursor<unknown> {
  readonly #iterator: AnyIterator;
  /** The language closes an iterator only between steps: not one that has thrown or finished. */
  #isPaused = true;

  constructor(iterable: AnyIterable) {
    const start = iterable[Symbol.iterator] ?? iterable[Symbol.asyncIterator];
    this.#iterator = (start as () => AnyIterator).call(iterable);
  }

  next(sent?: unknown): unknown {
    this.#isPaused = false;
    return after(this.#iterator.next(sent), ({ done, value }: IteratorResult<unknown, unknown>) => {
      this.#isPaused = !done;
      return { done, value };
    });
  }

  close(): unknown {
    if (!this.#isPaused || !this.#iterator.return) return false;
    this.#isPaused = false;
    return after(this.#iterator.return(), () => true);
  }

  async [asyncDispose](): Promise<void> {
    await this.close();
  }
}

function after<T>(value: T | PromiseLike<T>, next: (value: T) => unknown): unknown {
  return isThenable(value) ? value.then(next) : next(value);
}
