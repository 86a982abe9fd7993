import { Socket } from 'node:net';
import { Duplex, Transform, type Readable, type Writable } from 'node:stream';
import { badArgument, checkFunction, isObject, mismatch } from '../errors/checks.js';
import { peek } from '../errors/peek.js';
import type { Awaitable, Resource, Scope } from '../index.js';
import {
  enclosingScope,
  isEchoOf,
  isGivenUp,
  lifetimeOf,
  report,
  sourceIn,
} from '../kernel/index.js';
import { closed, destroy, isOfAbortedClose, isOfClosing } from '../scope/node-streams.js';
import { waitAWhile } from '../scope/patience.js';
import { waitFor } from '../time/signal.js';
import { mustBeStarted } from '../unstarted.js';
import { reset } from './break-off.js';
import { isResponse } from './exchange.js';
import { flush, isStdio } from './flush.js';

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
    if ('setHeader' in stream) throw refuseMessage(stream);
    const fail = (error: unknown): void => failUnlessEcho(scope, error);
    stream.on('error', fail);
    let isFlushed = false;
    // Apart from the flush, so that it still happens if a deadline gives up on that.
    scope.adopt(stream, async function close() {
      if (isStdio(stream)) stream.off('error', fail);
      // Its output can still be read.
      else if (!(isFlushed && stream instanceof Transform)) await destroy(stream, !isFlushed);
    });
    scope.onExit(async function ending({ ok }) {
      const lifetime = lifetimeOf(scope);
      const hasFailed = !ok && !!lifetime && isGivenUp(lifetime);
      // To end it would tell its other side that the part is the whole.
      if (hasFailed && stream instanceof Duplex && !isStdio(stream)) {
        if (stream instanceof Socket && !stream.connecting && !stream.writableEnded) reset(stream);
        return;
      }
      try {
        await flush(stream);
        isFlushed = true;
      } catch (error) {
        // A real error has failed the scope already. That it was broken off matters only to a commit.
        if (ok || !(hasFailed || isOfClosing(error) || peek(error, 'name') === 'AbortError'))
          throw error;
      }
    });
    return await ready(stream, scope);
  });
}

/** No flush can tell whether a request was accepted, and a response must not end before the commit. */
function refuseMessage(message: Writable): Error {
  if (!isResponse(message)) message.on('error', () => {}).destroy();
  return badArgument(
    'writing takes no HTTP message. For a response, use streamRequest. For a request, give fetch the toReadable() of a stream.',
  );
}

/**
 * A resource for one of Node's readable streams. Its release destroys the stream, and unlike `use`
 * raises no error on it. An error of the stream that no reader listens for fails the scope.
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
 * for await (const line of scope.stream(() => createInterface({ input }))) console.log(line);
 * ```
 */
export function reading<S extends Readable>(open: (scope: Scope) => Awaitable<S>): Resource<S> {
  checkFunction('open', open);
  return mustBeStarted(async function input(scope) {
    const stream = await streamFrom(open, scope, 'readable');
    // Who listens already is no reader. Node adds one for the `signal` option, which tells nobody.
    const others: unknown[] = [...stream.listeners('error'), failIfUnheard];
    function failIfUnheard(error: unknown): void {
      const isHeard = stream.listeners('error').some((listener) => !others.includes(listener));
      // A `for await` that has left still listens, but drops what the close fails with.
      if (!isHeard || isOfAbortedClose(stream, error)) failUnlessEcho(scope, error);
    }
    stream.on('error', failIfUnheard);
    scope.adopt(stream, () => closeInput(stream, scope));
    return await ready(stream, scope);
  });
}

/** The close of a stream on a generator waits behind the pull that it has read ahead, so may never end. */
async function closeInput(stream: Readable, scope: Scope): Promise<void> {
  // A scope of another copy of the library has none here.
  const lifetime = lifetimeOf(scope);
  const closing = stream.destroyed ? closed(stream) : destroy(stream, false);
  const ended = closing.catch(() => {});
  await waitAWhile(lifetime ?? sourceIn(undefined, undefined), ended).promise;
  // If it has failed by now, that is the error of this cleanup.
  await Promise.race([closing, Promise.resolve()]);
  closing.catch((error: unknown) => (lifetime ? report(lifetime, error) : scope.fail(error)));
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
  const isOpening = peek(stream, 'connecting') ?? peek(stream, 'pending');
  if (isOpening !== true || stream.destroyed) return stream;
  const events: NodeJS.EventEmitter = stream;
  await waitFor((done) => (events.on('ready', done).on('close', done), () => {}), scope.signal);
  return stream;
}

/** A `pipeline` passes the abort of the owner on to its streams, and an open resource is not cancelled yet. */
function failUnlessEcho(scope: Scope, error: unknown): void {
  const lifetime = lifetimeOf(scope);
  const cancellation = lifetime && enclosingScope(lifetime).cancellation;
  if (!cancellation || !isEchoOf(cancellation.reason, error)) scope.fail(error);
}
