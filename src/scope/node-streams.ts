// Leaving one of Node's streams, and telling its real errors from those of being left. It imports
// nothing of Node's, since a group takes such a stream on any runtime.

import { CancelledError, withCode } from '../errors/classes.js';
import { peek } from '../errors/peek.js';

export type Fail = (error: unknown) => void;

export interface Emitter {
  on(event: 'close' | 'error', listener: (error?: unknown) => void): unknown;
  prependListener(event: 'error', listener: (error?: unknown) => void): unknown;
  listenerCount(event: 'error'): number;
}

/** As much of Node's `Readable` as is needed here. */
export interface NodeStream extends Emitter {
  readonly destroyed: boolean;
  destroy(error?: Error, done?: (error?: unknown) => void): unknown;
}

/**
 * Destroys one of Node's streams, and waits until it has closed.
 *
 * @param withAbort - Whether to tell its other listeners of an `AbortError`, as `for await` does.
 */
export function destroy(stream: NodeStream, withAbort: boolean): Promise<void> {
  return new Promise((resolve, reject) => {
    if (stream.destroyed) return resolve();
    const done = (error?: unknown): void =>
      !error || isOfClosing(error, stream) ? resolve() : reject(error);
    // Some streams emit no 'close', and some take no callback.
    stream.on('close', () => done());
    stream.on('error', done);
    // An HTTP message hands its end to its socket, which a server still needs for the answer.
    const isMessage = 'httpVersion' in stream;
    if (isMessage && peek(stream, 'method')) Reflect.set(stream, 'socket', null);
    stream.destroy(withAbort && !isMessage ? abortError() : undefined, done);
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
  return error !== errored && isAbort(errored) && !isOfClosing(error, stream);
}

function willEmitClose(stream: NodeStream): boolean {
  // An old stream has a `destroy` of its own, with no callback, and sets `destroyed` by hand.
  if (stream.destroy.length < 2) return false;
  const state = peek(stream, '_readableState') ?? peek(stream, '_writableState');
  return peek(state, 'emitClose') === true && peek(state, 'closeEmitted') === false;
}

const LEFT = 'The stream was closed before its end.';

function abortError(): Error {
  return withCode(new CancelledError(LEFT), 'ABORT_ERR');
}

/** Whether an error is only how a stream, or a pull that was pending, answers its being closed. */
export function isOfClosing(error: unknown, stream?: unknown): boolean {
  const code = peek(error, 'code');
  return (
    error instanceof CancelledError ||
    code === 'TENURE_CANCELLED' ||
    code === 'ERR_STREAM_PREMATURE_CLOSE' ||
    isAnswerToAbort(error, peek(stream, 'errored'))
  );
}

/** `Readable.from` throws its abort into its iterator, which may wrap that, or be unable to take it. */
function isAnswerToAbort(error: unknown, errored: unknown): boolean {
  const abort = partsOf(errored).find(isAbort);
  // A bare one with a cause is that of some signal, perhaps of a timeout in the close itself.
  if (!abort || (error === abort && peek(abort, 'cause') !== undefined)) return false;
  return partsOf(error).every((part) => comesOf(abort, part));
}

/** Newer versions of Node give the abort and the answer together. */
function partsOf(error: unknown): unknown[] {
  const errors = peek(error, 'errors');
  return Array.isArray(errors) && errors.length > 1 ? errors : [error];
}

/** The stack of a throw into an iterator that takes none: through `yield*`, or by Node itself. */
const CANNOT_THROW =
  /^TypeError: (The iterator does not provide a 'throw'|Iterator result undefined is not|.*\n.*node:internal\/streams\/from)/;

function comesOf(abort: unknown, error: unknown): boolean {
  for (const seen = new Set(); error !== abort; error = peek(error, 'cause')) {
    // One that holds others may quote the abort, and still stand for a failure.
    const held = peek(error, 'errors', 0) ?? abort;
    if (seen.has(error) || partsOf(error).length > 1 || held !== abort) return false;
    seen.add(error);
    if (peek(error, 'cause') !== undefined) continue;
    return textOf(error, 'message').includes(LEFT) || CANNOT_THROW.test(textOf(error, 'stack'));
  }
  return true;
}

function textOf(error: unknown, key: string): string {
  const text = peek(error, key);
  return typeof text === 'string' ? text : '';
}

function isAbort(error: unknown): boolean {
  return peek(error, 'code') === 'ABORT_ERR';
}

const guarded = new WeakSet<Emitter>();

/**
 * A `readline` outlives its iterator, and would then throw the errors of its input where nothing can
 * catch them. To close it instead would pause that input, which others may be reading.
 */
export function catchLateErrors(lines: Emitter, fail: Fail): void {
  if (guarded.has(lines)) return;
  guarded.add(lines);
  // First, while a `once` listener can still be counted.
  lines.prependListener('error', (error) => {
    if (lines.listenerCount('error') === 1 && peek(error, 'name') !== 'AbortError') fail(error);
  });
}
