import type { ScopedStream } from '../types.js';
import { aliasAsyncDispose } from '../../symbols.js';
import type { Outlet } from './outlet.js';

/** The public face of an outlet. */
export class Stream<T> implements ScopedStream<T> {
  readonly #outlet: Outlet<T>;

  constructor(outlet: Outlet<T>) {
    this.#outlet = outlet;
  }

  get [Symbol.toStringTag](): string {
    return 'ScopedStream';
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T, undefined>> {
    return this.#outlet.pull();
  }

  async return(): Promise<IteratorReturnResult<undefined>> {
    await this.#outlet.leave(true);
    return { done: true, value: undefined };
  }

  toReadable(): ReadableStream<T> {
    return readableOf(this.#outlet);
  }

  disposeAsync(): Promise<void> {
    return this.#outlet.leave(false);
  }

  declare [Symbol.asyncDispose]: () => Promise<void>;

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}

export function readableOf<T>(outlet: Outlet<T>): ReadableStream<T> {
  let isCancelled = false;
  const readable = new ReadableStream<T>(
    {
      async pull(controller) {
        try {
          const step = await outlet.pull();
          if (step.done) controller.close();
          else controller.enqueue(step.value);
        } catch (error) {
          if (isCancelled || !readable.locked) outlet.missed();
          controller.error(error);
        }
      },
      cancel() {
        isCancelled = true;
        return outlet.leave(true);
      },
    },
    // By default it would pull one item that nobody has asked for, and so start at once.
    { highWaterMark: 0 },
  );
  return readable;
}
