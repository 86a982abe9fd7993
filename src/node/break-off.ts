// Once the headers have gone, only a broken connection can tell a client that a body is incomplete.

import type { Socket } from 'node:net';
import { peek } from '../errors/peek.js';
import { realSetImmediate } from '../platform.js';
import { afterMicrotasks } from '../time/microtasks.js';
import type { Stop } from '../time/timer.js';
import { isHttp2, socketOf, type Response } from './exchange.js';
import { override } from './override.js';

export function isInMidBody(response: Response): boolean {
  return response.headersSent && !response.writableEnded;
}

/** Whether a clean end would tell its client that it has all of a good body. */
export function endMeansWhole(response: Response): boolean {
  const { req, statusCode } = response;
  const hasGoodBody = statusCode < 300 && statusCode !== 204 && req.method !== 'HEAD';
  return hasGoodBody && declaredLength(response) === undefined;
}

export function declaredLength(response: Response): number | undefined {
  // HTTP/1 keeps the headers that were given to `writeHead` only as text.
  const head = peek(response, '_header');
  const length =
    typeof head === 'string'
      ? /^content-length: *(\d+)/im.exec(head)?.[1]
      : response.getHeader('content-length');
  return length === undefined ? undefined : Number(length);
}

/** Whether a writer would now have to wait for the client to read. */
export function isBackedUp(response: Response): boolean {
  return (isHttp2(response) ? response.stream : response).writableNeedDrain;
}

/** Lets the peer see an error in place of an end, if the socket can. */
export function reset(socket: Socket | undefined): void {
  try {
    socket?.resetAndDestroy();
  } catch {
    // Only plain TCP has resets.
  }
}

export function breakOff(response: Response, reason: unknown): void {
  // With no error, the reset would have the code that says that all is well.
  const error = new Error('Broken off.', { cause: reason });
  if (isHttp2(response)) return void response.destroy(error);
  // On Lambda there is no connection to break. The adapter listens, and fails the invocation.
  if (response.socket && !('emit' in response.socket) && response.listenerCount('error') > 0) {
    response.emit('error', error);
  }
  // There, an orderly close is how a complete body ends.
  if (response.req.httpVersion === '1.0') reset(socketOf(response));
  // A pipelined response gets its socket later, and not every version of Node then destroys that.
  if (!response.socket) response.once('socket', (socket: Socket) => socket.destroy());
  response.destroy();
}

/**
 * Wakes whoever waits for `'drain'`, now or later. On a broken response, Node lets them wait for ever.
 *
 * @param bystanders - The listeners for `'error'` that are the framework's, and would only log it.
 */
export function endWrites(
  response: Response,
  reason: unknown,
  bystanders: readonly unknown[],
): void {
  const events: NodeJS.EventEmitter = response;
  const wake = (): void => {
    for (const listener of events.rawListeners('error')) {
      if (!bystanders.includes(listener)) listener.call(events, reason);
    }
    events.emit('drain');
  };
  // A `pipe` throws an error that nobody else listens for.
  events.on('error', () => {});
  events.on('newListener', (event) => event === 'drain' && realSetImmediate()(wake));
  if (isBackedUp(response) || events.listenerCount('drain') > 0) wake();
}

type Methods = Record<string, ((...args: unknown[]) => unknown) | undefined>;

/** Calls `action` in place of the response's `end`, unless its handler has had something to say by then. */
export function replaceSilentEnd(response: Response, action: () => void): void {
  const methods = response as unknown as Methods;
  const events: NodeJS.EventEmitter = response;
  // A framework may still hold chunks of the failed work, which it writes as the client reads on.
  let isCatchingUp = false;
  const onDrain = (): void => {
    isCatchingUp = true;
    afterMicrotasks(() => (isCatchingUp = false));
  };
  events.prependListener('drain', onDrain);

  const undos: Stop[] = [() => events.off('drain', onDrain)];
  for (const name of ['write', 'end', 'addTrailers', 'setTrailer']) {
    const method = methods[name];
    if (!method) continue;
    const replacement = (...args: unknown[]): unknown => {
      const hasSaid = !isCatchingUp && isSomething(args[0]);
      if (undos.length > 0 && (hasSaid || name === 'end')) {
        for (const undo of undos.splice(0)) undo();
        if (!hasSaid) return (action(), response);
      }
      return method.apply(response, args);
    };
    undos.push(override(methods, name, replacement));
  }
}

function isSomething(data: unknown): boolean {
  return !!data && typeof data !== 'function' && (data as Uint8Array).length !== 0;
}
