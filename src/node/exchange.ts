// What a response of either version of HTTP tells of its server and its client.

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerResponse } from 'node:http2';
import type { Server, Socket } from 'node:net';
import { isObject } from '../errors/checks.js';
import { peek } from '../errors/peek.js';
import { Queue, toArray, type Linked } from '../list.js';

export type Response = ServerResponse | Http2ServerResponse;

/** Goes by shape, since frameworks and their test tools bring subclasses and look-alikes. */
export function isResponse(value: unknown): value is Response {
  return isObject(value) && 'writableEnded' in value && 'req' in value;
}

export function isHttp2(response: Response): response is Http2ServerResponse {
  return response.req.httpVersionMajor === 2 && 'stream' in response;
}

/** A pipelined response has no socket until its turn, and a body that is left early loses its own. */
export function socketOf({
  socket,
  req,
}: ServerResponse): (Socket & { server?: Server }) | undefined {
  return socket ?? req.socket ?? (req as IncomingMessage & { client?: Socket }).client;
}

export function serverOf(response: Response): Server | undefined {
  if (!isHttp2(response)) return socketOf(response)?.server;
  return (response.stream.session as { server?: Server } | undefined)?.server;
}

/** Whether the client has gone without its answer. One that was answered is free to go. */
export function hasHungUp(response: Response): boolean {
  if (!isHttp2(response)) return socketOf(response)?.writable === false && !response.writableEnded;
  // Node ends an aborted stream itself, and that of a HEAD request from the start.
  const { aborted, closed, destroyed, headersSent } = response.stream;
  return aborted || ((closed || destroyed) && !headersSent);
}

export interface Watcher extends Linked {
  /** Told that the client may have hung up. */
  disconnected(): void;
}

const watchersOf = new WeakMap<object, Queue<Watcher>>();

/**
 * Adds a watcher to those of the response's socket or stream, and gives their queue, for it to
 * leave. They share one listener: a socket serves many requests, and pipelined ones all at once.
 */
export function watchClient(response: Response, watcher: Watcher): Queue<Watcher> | undefined {
  const line = isHttp2(response) ? response.stream : socketOf(response);
  if (!line) return undefined;
  let watchers = watchersOf.get(line);
  if (!watchers) watchersOf.set(line, (watchers = listenTo(line)));
  watchers.add(watcher);
  return watchers;
}

/**
 * Fails a read of an unfinished request when its client goes. Node does so only until the request
 * has been answered, and from then on lets the reader wait for ever.
 */
export function endReadWithClient(response: Response, reason: unknown): void {
  if (isHttp2(response)) return;
  const { req } = response;
  // A stub, as on Lambda, has no `complete`.
  if (peek(req, 'complete') !== false || req.destroyed) return;
  const watcher: Watcher = {
    older: undefined,
    newer: undefined,
    disconnected() {
      if (!req.complete && socketOf(response)?.destroyed) req.destroy(reason as Error);
    },
  };
  const watchers = watchClient(response, watcher);
  if (!watchers) return;
  req.once('close', () => watchers.delete(watcher));
  watcher.disconnected();
}

function listenTo(line: NodeJS.EventEmitter): Queue<Watcher> {
  const watchers = new Queue<Watcher>();
  const tell = (): void => {
    for (const watcher of toArray(watchers.newest)) watcher.disconnected();
  };
  // A socket closes only once its output is flushed, and a stream once its input has been read.
  // On Lambda it is a stub, whose `on` does nothing and gives nothing back.
  for (const event of ['close', 'end', 'aborted']) line.on?.(event, tell);
  return watchers;
}
