import { once } from 'node:events';
import { Transform, type Readable, type Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { checkFunction, isObject, mismatch } from '../errors/checks.js';
import { peek } from '../errors/peek.js';
import type { Awaitable, Resource, Scope } from '../index.js';
import { enclosingScope, lifetimeOf } from '../kernel/index.js';
import { destroy } from '../scope/iterate.js';
import { mustBeStarted } from '../unstarted.js';

/**
 * A resource for one of Node's writable streams. Its release ends the stream and waits until all is
 * written, and an error of the stream fails the scope. `use` would drop what is still buffered.
 *
 * @example
 * ```typescript
 * import { createWriteStream } from 'node:fs';
 * import { Scope } from 'tenure';
 * import { writing } from 'tenure/node';
 *
 * await using scope = new Scope();
 * const log = await scope.acquire(writing(() => createWriteStream('log.txt')));
 * log.write('started\n');
 * ```
 */
export function writing<S extends Writable>(open: (scope: Scope) => Awaitable<S>): Resource<S> {
  checkFunction('open', open);
  return mustBeStarted(async function output(scope) {
    const stream = await streamFrom(open, scope, 'writable');
    const fail = (error: unknown): void => {
      if (!isAbort(error, scope)) scope.fail(error);
    };
    stream.on('error', fail);
    let mustBeWhole = false;
    scope.adopt(stream, async function flush() {
      try {
        if (isStdio(stream)) await flushStdio(stream, fail);
        else await end(stream);
      } catch (error) {
        // Any real error has failed the scope already. A stream that was only broken off has not.
        if (mustBeWhole) throw error;
      }
    });
    scope.onExit(({ ok }) => (mustBeWhole = ok));
    return await ready(stream, scope);
  });
}

/**
 * A resource for one of Node's readable streams. Its release destroys the stream, and unlike `use`
 * raises no error on it. An error of the stream that nothing else listens for fails the scope.
 *
 * @example
 * ```typescript
 * import { createReadStream } from 'node:fs';
 * import { createInterface } from 'node:readline';
 * import { Scope } from 'tenure';
 * import { reading } from 'tenure/node';
 *
 * await using scope = new Scope();
 * const input = await scope.acquire(reading(() => createReadStream(import.meta.filename)));
 * for await (const line of createInterface({ input })) console.log(line);
 * ```
 */
export function reading<S extends Readable>(open: (scope: Scope) => Awaitable<S>): Resource<S> {
  checkFunction('open', open);
  return mustBeStarted(async function input(scope) {
    const stream = await streamFrom(open, scope, 'readable');
    stream.on('error', (error) => {
      if (stream.listenerCount('error') === 1 && !isAbort(error, scope)) scope.fail(error);
    });
    scope.adopt(stream, () => destroy(stream, false));
    return await ready(stream, scope);
  });
}

async function streamFrom<S>(
  open: (scope: Scope) => Awaitable<S>,
  scope: Scope,
  side: 'readable' | 'writable',
): Promise<S> {
  const stream = await open(scope);
  if (isObject(stream) && side in stream && 'destroy' in stream && 'on' in stream) return stream;
  throw mismatch('What open returned', `a ${side} stream of Node's`, stream);
}

/** Waits for a file to open or a socket to connect, so that a failure is that of the opening. */
async function ready<S extends Readable | Writable>(stream: S, scope: Scope): Promise<S> {
  if (peek(stream, 'pending') === true && !stream.destroyed) await once(stream, 'ready', scope);
  return stream;
}

/** A `pipeline` passes its abort on to its streams, and an open resource is not cancelled yet. */
function isAbort(error: unknown, scope: Scope): boolean {
  const lifetime = lifetimeOf(scope);
  const cancellation = lifetime && enclosingScope(lifetime).cancellation;
  return peek(error, 'name') === 'AbortError' || (!!cancellation && error === cancellation.reason);
}

async function end(stream: Writable): Promise<void> {
  // What a transform has put out may not have reached whatever it is piped to.
  const readable = stream instanceof Transform && stream.readableFlowing !== null;
  if (!stream.writableEnded) stream.end();
  await finished(stream, { readable });
  await destroy(stream, false);
}

function isStdio(stream: Writable): boolean {
  return stream === process.stdout || stream === process.stderr;
}

/** These stay open for the rest of the program. */
async function flushStdio(stream: Writable, fail: (error: unknown) => void): Promise<void> {
  await new Promise<void>((resolve, reject) => {
    stream.write('', (error) => (error ? reject(error) : resolve()));
  });
  stream.off('error', fail);
}
