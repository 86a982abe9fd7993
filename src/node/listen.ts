import { once } from 'node:events';
import type { Server } from 'node:http';
import {
  checkDuration,
  checkName,
  checkNumber,
  checkOptions,
  isObject,
  mismatch,
} from '../errors/checks.js';
import type { Resource } from '../index.js';
import { Connections } from './connections.js';
import { mustBeStarted } from './core.js';

/** Options of {@link listen}. */
export interface ListenOptions {
  /** The port, or 0 for any free one. */
  readonly port: number;
  /** The address to bind. Default: as `server.listen`, all of them. */
  readonly host?: string | undefined;
  /** Milliseconds that requests in flight get to finish. Default: 5,000. */
  readonly drainTimeout?: number | undefined;
}

const checkPort = checkNumber(
  'a whole number from 0 to 65535',
  (port) => Number.isInteger(port) && port >= 0 && port <= 65_535,
);

/**
 * A resource that makes a `node:http` or `node:https` server listen, and gives it back. Its release
 * stops accepting, lets requests finish, and closes connections as they fall idle. At the deadline
 * it destroys the rest, and throws a `TimeoutError` that counts them.
 *
 * @example
 * ```ts
 * const server = createServer((request, response) => response.end('hello'));
 * await scope.acquire(listen(server, { port: 8080, host: '127.0.0.1' }));
 * ```
 */
export function listen<S extends Server>(server: S, options: ListenOptions): Resource<S> {
  if (!isObject(server) || typeof server.closeIdleConnections !== 'function') {
    throw mismatch('server', 'a node:http or node:https server', server);
  }
  checkOptions(options ?? null, { port: checkPort, host: checkName, drainTimeout: checkDuration });
  const { port, host, drainTimeout = 5000 } = options;
  checkPort('port', port);

  return mustBeStarted(async function listening(scope) {
    server.listen({ port, host });
    await once(server, 'listening');
    const connections = new Connections(server);
    // A listener that breaks later fails its owner, as any background work of a resource does.
    const fail = (error: Error): void => {
      if (scope.disposed) connections.errors.push(error);
      else void scope.spawn(() => Promise.reject(error), { name: 'server' });
    };
    server.on('error', fail);
    return scope.adopt(server, function drain() {
      return connections.drain(drainTimeout).finally(() => server.off('error', fail));
    });
  });
}
