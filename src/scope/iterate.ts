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

type Fail = (error: unknown) => void;

interface Emitter {
  on(event: 'close' | 'error', listener: (error?: unknown) => void): unknown;
  listenerCount(event: 'error'): number;
}

/** As much of Node's `Readable` as is needed here. */
export interface NodeStream extends Emitter {
  readonly destroyed: boolean;
  destroy(error?: Error, done?: (error?: unknown) => void): unknown;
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

/** @param fail - Takes an error that the items raise by themselves, once they have been left. */
export function iterate<Item>(items: Items<Item>, kind: Kind, fail: Fail): Iteration<Item> {
  if (kind === 'sync') return (items as Iterable<Item>)[Symbol.iterator]();
  if (kind === 'web stream') return iterateWebStream(items as ReadableStream<Item>);
  const iterator = (items as AsyncIterable<Item>)[Symbol.asyncIterator]();
  if (kind === 'async') return iterator;
  const next = (): Promise<IteratorResult<Item>> => iterator.next();
  if (kind === 'scoped stream') {
    // Unlike `return`, disposal counts on its caller to keep the error.
    return { next, return: () => (asyncMethodOf(items) as () => unknown).call(items) };
  }
  if (kind === 'readline') {
    const lines = items as unknown as Emitter;
    return { next, return: () => (catchLateErrors(lines, fail), iterator.return?.()) };
  }
  const stream = items as unknown as NodeStream;
  const close = (): Promise<void> =>
    stream.destroyed ? closed(stream, fail) : destroy(stream, true);
  return { next, return: () => Promise.all([close(), iterator.return?.()]) };
}

/**
 * A `readline` outlives its iterator, and would then throw the errors of its input where nothing can
 * catch them. To close it instead would pause that input, which others may be reading.
 */
function catchLateErrors(lines: Emitter, fail: Fail): void {
  lines.on('error', (error) => {
    if (lines.listenerCount('error') === 1 && peek(error, 'name') !== 'AbortError') fail(error);
  });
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
 * Destroys one of Node's streams, and waits until it has closed.
 *
 * @param isAbort - Whether to tell its other listeners of an `AbortError`, as `for await` does.
 */
export function destroy(stream: NodeStream, isAbort: boolean): Promise<void> {
  return new Promise((resolve, reject) => {
    if (stream.destroyed) return resolve();
    const done = (error?: unknown): void =>
      !error || isOfClosing(error) ? resolve() : reject(error);
    // Some streams emit no 'close', and some take no callback.
    stream.on('close', () => done());
    stream.on('error', done);
    // An HTTP message hands its end to its socket, which a server still needs for the answer.
    const isMessage = 'httpVersion' in stream;
    if (isMessage && peek(stream, 'method')) Reflect.set(stream, 'socket', null);
    stream.destroy(isAbort && !isMessage ? abortError() : undefined, done);
  });
}

/**
 * Waits for a close that somebody else has begun, if the stream will tell of its end.
 *
 * @param fail - Takes the error of that close. Without it, the caller listens for errors itself.
 */
export function closed(stream: NodeStream, fail?: Fail): Promise<void> {
  if (!willEmitClose(stream)) return Promise.resolve();
  if (fail) stream.on('error', (error) => isOfAbortedClose(stream, error) && fail(error));
  return new Promise((resolve) => stream.on('close', () => resolve()));
}

/** Whether a stream was aborted, by a signal or a `break`, and its close then failed with this. */
export function isOfAbortedClose(stream: NodeStream, error: unknown): boolean {
  const errored = peek(stream, 'errored');
  return error !== errored && peek(errored, 'code') === 'ABORT_ERR';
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
