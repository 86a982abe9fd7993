// Iterators that can be closed while a pull is pending. The built-in ones of Node's streams and of
// web streams cannot: they put `return()` behind that pull, which a quiet stream never answers.

import { mismatch } from '../errors/checks.js';
import { CancelledError, withCode } from '../errors/classes.js';
import { peek } from '../errors/peek.js';
import { asyncMethodOf } from '../symbols.js';
import type { Awaitable } from '../types.js';

export type Items<Item> = Iterable<Item> | AsyncIterable<Item>;

export type Kind = 'sync' | 'async' | 'scoped stream' | 'web stream' | 'node stream' | 'readline';

export interface Iteration<Item> {
  next(): Awaitable<IteratorResult<Item>>;
  return?(): unknown;
}

/** As much of Node's `Readable` as is needed here. */
export interface NodeStream {
  readonly destroyed: boolean;
  destroy(error?: Error, done?: (error?: unknown) => void): unknown;
  on(event: 'close' | 'error', listener: (error?: unknown) => void): unknown;
}

/** Goes by shape, since streams come from polyfills, other realms and other copies of the library. */
export function kindOf(value: unknown): Kind | undefined {
  const items = Object(value) as Record<PropertyKey, unknown>;
  const method = items[Symbol.asyncIterator];
  if (typeof (method ?? items[Symbol.iterator]) !== 'function') return undefined;
  if (!method) return 'sync';
  if ('readableFlowing' in items) return 'node stream';
  if ('question' in items && 'line' in items) return 'readline';
  if ('getReader' in items && method === items['values']) return 'web stream';
  return 'toReadable' in items && items[Symbol.toStringTag] === 'ScopedStream'
    ? 'scoped stream'
    : 'async';
}

export function checkItems(what: string, items: unknown): Kind {
  const kind = kindOf(items);
  if (!kind) throw mismatch(what, 'an iterable or an async iterable', items);
  return kind;
}

export function iterate<Item>(items: Items<Item>, kind: Kind): Iteration<Item> {
  if (kind === 'sync') return (items as Iterable<Item>)[Symbol.iterator]();
  if (kind === 'web stream') return iterateWebStream(items as ReadableStream<Item>);
  const iterator = (items as AsyncIterable<Item>)[Symbol.asyncIterator]();
  if (kind === 'async') return iterator;
  const next = (): Promise<IteratorResult<Item>> => iterator.next();
  if (kind === 'scoped stream') {
    // Unlike `return`, disposal counts on its caller to keep the error.
    return { next, return: () => (asyncMethodOf(items) as () => unknown).call(items) };
  }
  if (kind === 'readline') return { next, return: () => (closeLines(items), iterator.return?.()) };
  const stream = items as unknown as NodeStream;
  return { next, return: () => Promise.all([destroy(stream, true), iterator.return?.()]) };
}

/**
 * A `readline` outlives its iterator, and then throws the errors of its input where nothing can catch
 * them. One that has an output is left open all the same, since it may have questions to ask.
 */
function closeLines(items: unknown): void {
  const lines = items as { readonly output?: unknown; close(): void };
  if (!lines.output) lines.close();
}

function iterateWebStream<Item>(stream: ReadableStream<Item>): Iteration<Item> {
  const reader = stream.getReader();
  let isOver = false;
  const release = (): void => {
    isOver = true;
    reader.releaseLock();
  };
  return {
    async next() {
      let step;
      try {
        return (step = await reader.read()) as IteratorResult<Item>;
      } finally {
        if (!step || step.done) release();
      }
    },
    return() {
      if (isOver) return undefined;
      const cancelling = reader.cancel();
      release();
      return cancelling;
    },
  };
}

/**
 * Destroys one of Node's streams, unless somebody else has, and waits until it has closed.
 *
 * @param isAbort - Whether to tell its other listeners of an `AbortError`, as `for await` does.
 */
export function destroy(stream: NodeStream, isAbort: boolean): Promise<void> {
  return new Promise((resolve, reject) => {
    if (stream.destroyed && !willEmitClose(stream)) return resolve();
    const earlier = peek(stream, 'errored');
    const done = (error?: unknown): void =>
      !error || error === earlier || isOfClosing(error) ? resolve() : reject(error);
    // Some streams emit no 'close', and some take no callback.
    stream.on('close', () => done());
    stream.on('error', done);
    if (stream.destroyed) return;
    // An HTTP message hands its end to its socket, which a server still needs for the answer.
    const isMessage = 'httpVersion' in stream;
    if (isMessage && peek(stream, 'method')) Reflect.set(stream, 'socket', null);
    stream.destroy(isAbort && !isMessage ? abortError() : undefined, done);
  });
}

function willEmitClose(stream: NodeStream): boolean {
  // An old stream has a `destroy` of its own, with no callback, and sets `destroyed` by hand.
  if (stream.destroy.length < 2) return false;
  const state = peek(stream, '_readableState') ?? peek(stream, '_writableState');
  return peek(state, 'emitClose') === true && peek(state, 'closeEmitted') === false;
}

function abortError(): Error {
  return withCode(new CancelledError('The stream was closed before its end.'), 'ABORT_ERR');
}

/** Whether an error is only how a stream answers the pull that was pending when it was closed. */
export function isOfClosing(error: unknown): boolean {
  const code = peek(error, 'code');
  return (
    error instanceof CancelledError ||
    code === 'TENURE_CANCELLED' ||
    code === 'ERR_STREAM_PREMATURE_CLOSE'
  );
}
