import { iterate, kindOf, type Items, type Iteration, type Kind } from './iterate.js';
import { isOfClosing } from './node-streams.js';

/** Whoever pulls from a {@link Source}. */
export interface Sink<Item> {
  take(item: Item, index: number): void;
  /** Told that a pull which had to be waited for is over, whatever it brought. */
  pulled(): void;
  /** @param isOfPull - Whether it came from a pull, and not from closing the input. */
  sourceFailed(error: unknown, isOfPull?: boolean): void;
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
  readonly #kind: Kind;
  readonly #size: number | undefined;
  #count = 0;
  #iterator: Iteration<Item> | undefined;
  /** The latest pull that had to be waited for. It never rejects. */
  #pull: Promise<void> | undefined;

  constructor(items: Items<Item>, sink: Sink<Item>) {
    this.#items = items;
    this.#sink = sink;
    this.#size = sizeOf(items);
    this.#kind = kindOf(items) as Kind;
  }

  /** A stream drops what it has buffered when it is closed, so one more item is no loss to report. */
  get isStream(): boolean {
    return this.#kind !== 'sync' && this.#kind !== 'async';
  }

  /** Hands the next item to the sink: at once, unless the iterable is async. */
  pull(): void {
    this.state = 'pulling';
    try {
      this.#iterator ??= iterate(this.#items, this.#kind, (error) =>
        this.#sink.sourceFailed(error),
      );
      const step = this.#iterator.next();
      if (this.#kind === 'sync') this.#deliver(step as IteratorResult<Item>);
      else this.#pull = this.#await(step);
    } catch (error) {
      this.#fail(error);
    }
  }

  async #await(step: ReturnType<Iteration<Item>['next']>): Promise<void> {
    try {
      this.#deliver(await step);
    } catch (error) {
      if (this.state !== 'done' || !isOfClosing(error, this.#items)) this.#fail(error);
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
    this.#sink.sourceFailed(error, true);
  }

  /** Whether it may have more items. Only of a collection that has not changed size is that known without pulling. */
  get hasMore(): boolean {
    const items = this.#items;
    return this.state !== 'done' && !(this.#count === this.#size && sizeOf(items) === this.#size);
  }

  /**
   * Pulls no more.
   *
   * @returns What closes the iterator, or if that may never end, a promise of its end that never rejects.
   */
  stop(): (() => unknown) | Promise<void> | undefined {
    const { state } = this;
    this.state = 'done';
    if (state === 'done' || (state === 'ready' && !this.#iterator?.return)) return undefined;
    const close = (): unknown => this.#iterator?.return?.();
    // Node's streams read ahead, so they can have a pull of their own pending.
    const mayHang = state === 'pulling' || this.#kind === 'node stream';
    if (!mayHang || this.#kind === 'scoped stream') return close;
    // Not from inside the pull, which a generator would refuse.
    return Promise.resolve()
      .then(close)
      .catch((error: unknown) => this.#sink.sourceFailed(error))
      .then(() => this.#pull);
  }
}
