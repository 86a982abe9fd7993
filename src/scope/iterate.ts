// Iterators that can be closed while a pull is pending. The built-in ones of Node's streams and of
// web streams cannot: they put `return()` behind that pull, which a quiet stream never answers.

import { mismatch } from '../errors/checks.js';
import { peek } from '../errors/peek.js';
import { asyncMethodOf } from '../symbols.js';
import type { Awaitable } from '../types.js';
import {
  catchLateErrors,
  closed,
  destroy,
  type Emitter,
  type Fail,
  type NodeStream,
} from './node-streams.js';

export type Items<Item> = Iterable<Item> | AsyncIterable<Item>;

export type Kind = 'sync' | 'async' | 'scoped stream' | 'web stream' | 'node stream' | 'readline';

export interface Iteration<Item> {
  next(): Awaitable<IteratorResult<Item>>;
  return?(): unknown;
}

/** Goes by shape, since streams come from polyfills, other realms and other copies of the library. */
export function kindOf(value: unknown): Kind | undefined {
  const items = Object(value) as Record<PropertyKey, unknown>;
  const method = items[Symbol.asyncIterator];
  if (typeof (method ?? items[Symbol.iterator]) !== 'function') return undefined;
  if (!method) return 'sync';
  if ('readableFlowing' in items) return 'node stream';
  if ('question' in items && 'line' in items) return 'readline';
  if ('getReader' in items && iteratesByReader(items, method)) return 'web stream';
  return 'toReadable' in items && items[Symbol.toStringTag] === 'ScopedStream'
    ? 'scoped stream'
    : 'async';
}

/** A subclass may iterate in its own way. On workerd, `values` and the iterator are two functions. */
function iteratesByReader(stream: Record<PropertyKey, unknown>, method: unknown): boolean {
  return (
    method === stream['values'] ||
    method === peek(globalThis, 'ReadableStream', 'prototype', Symbol.asyncIterator)
  );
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
