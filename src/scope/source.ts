import { isObject, mismatch } from '../errors/checks.js';

export type Items<Item> = Iterable<Item> | AsyncIterable<Item>;

/** Whoever pulls from a {@link Source}. */
export interface Sink<Item> {
  take(item: Item, index: number): void;
  /** Told that a pull which had to be waited for is over, whatever it brought. */
  pulled(): void;
  sourceFailed(error: unknown): void;
}

export function checkItems(what: string, items: unknown): void {
  const { [Symbol.iterator]: sync, [Symbol.asyncIterator]: async } = Object(items) as Record<
    symbol,
    unknown
  >;
  if (typeof (async ?? sync) !== 'function') {
    throw mismatch(what, 'an iterable or an async iterable', items);
  }
}

function sizeOf(items: unknown): number | undefined {
  if (items instanceof Set || items instanceof Map) return items.size;
  return Array.isArray(items) ? items.length : undefined;
}

/** An iterable or async iterable, read one item at a time. */
export class Source<Item> {
  state: 'ready' | 'pulling' | 'done' = 'ready';
  readonly #items: Items<Item>;
  readonly #sink: Sink<Item>;
  readonly isAsync: boolean;
  readonly #size: number | undefined;
  #count = 0;
  #iterator: Iterator<Item> | AsyncIterator<Item> | undefined;

  constructor(items: Items<Item>, sink: Sink<Item>) {
    this.#items = items;
    this.#sink = sink;
    this.#size = sizeOf(items);
    this.isAsync = isObject(items) && Symbol.asyncIterator in items;
  }

  /** Hands the next item to the sink: at once, unless the iterable is async. */
  pull(): void {
    const items = this.#items as Iterable<Item> & AsyncIterable<Item>;
    this.state = 'pulling';
    try {
      this.#iterator ??= this.isAsync ? items[Symbol.asyncIterator]() : items[Symbol.iterator]();
      const step = this.#iterator.next();
      if (this.isAsync) void this.#await(step);
      else this.#deliver(step as IteratorResult<Item>);
    } catch (error) {
      this.#fail(error);
    }
  }

  async #await(step: IteratorResult<Item> | Promise<IteratorResult<Item>>): Promise<void> {
    try {
      this.#deliver(await step);
    } catch (error) {
      this.#fail(error);
    }
    this.#sink.pulled();
  }

  #deliver(step: IteratorResult<Item>): void {
    if (step.done) return void (this.state = 'done');
    const { value } = step;
    if (this.state === 'pulling') this.state = 'ready';
    this.#sink.take(value, this.#count++);
  }

  #fail(error: unknown): void {
    this.state = 'done';
    this.#sink.sourceFailed(error);
  }

  /** Whether it may have more items. Only of a collection that has not changed size is that known without pulling. */
  get hasMore(): boolean {
    const items = this.#items;
    return this.state !== 'done' && !(this.#count === this.#size && sizeOf(items) === this.#size);
  }

  /** Pulls no more. Returns what closes the iterator, if it was opened and has not ended. */
  stop(): (() => unknown) | undefined {
    const iterator = this.state === 'done' ? undefined : this.#iterator;
    this.state = 'done';
    return iterator?.return && (() => iterator.return?.());
  }
}
