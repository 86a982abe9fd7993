import { once } from 'node:events';
import { Server } from 'node:net';
import {
  badArgument,
  checkDuration,
  checkName,
  checkNumber,
  checkOptions,
  isObject,
  mismatch,
} from '../errors/checks.js';
import { closedError, TimeoutError } from '../errors/classes.js';
import { peek } from '../errors/peek.js';
import { plain } from '../errors/text.js';
import type { Resource } from '../index.js';
import { mustBeStarted } from '../unstarted.js';
import { isDisconnecting } from './cluster.js';
import { Drain } from './drain.js';
import { Requests } from './requests.js';

/** Options of {@link listen}, for a port. */
export interface ListenOptions {
  /** The port, or 0 for any free one. */
  readonly port: number;
  /** The address to bind. Default: as `server.listen`, all of them. */
  readonly host?: string | undefined;
  /** Milliseconds that requests in flight get to finish. Default: 5,000. */
  readonly drainTimeout?: number | undefined;
}

/** Options of {@link listen}, for a Unix socket or a Windows pipe. */
export interface ListenPathOptions extends Pick<ListenOptions, 'drainTimeout'> {
  /** Where the socket is made. Nothing may be there yet, and the release removes it. */
  readonly path: string;
  /** Not with a path. */
  readonly port?: undefined;
  /** Not with a path. */
  readonly host?: undefined;
}

const checkPort = checkNumber(
  'a whole number from 0 to 65535',
  (port) => Number.isInteger(port) && port >= 0 && port <= 65_535,
);

/** Some versions of Node cut a longer path short, and listen somewhere else without a word. */
function checkPath(what: string, path: unknown): void {
  checkName(what, path);
  const longest = process.platform === 'linux' ? 107 : 103;
  const { length } = Buffer.from(path as string);
  if (length > longest && process.platform !== 'win32') {
    throw badArgument(`${what} must be at most ${longest} bytes long, got ${length}.`, RangeError);
  }
}

function addressIn(options: ListenOptions | ListenPathOptions): object {
  const { port, host, path } = options as Partial<ListenOptions> & { path?: string };
  if (path === undefined) {
    checkPort('port', port);
    return { port, host };
  }
  if (port === undefined && host === undefined) return { path };
  throw badArgument('path takes the place of port and host. Give one or the other.');
}

/** An HTTP server may be another runtime's own, with no `net.Server` beneath it. */
function isServer(value: unknown): boolean {
  return value instanceof Server || (isObject(value) && 'closeIdleConnections' in value);
}

function overrunError(address: ReturnType<Server['address']>, cut: number, ms: number): Error {
  const where = typeof address === 'string' ? `at ${plain(address)}` : `on port ${address?.port}`;
  const count = cut === 1 ? '1 connection' : `${cut} connections`;
  return new TimeoutError(`The server ${where} destroyed ${count} still open after ${ms} ms.`);
}

/**
 * A resource that makes a server of `node:http`, `https`, `http2`, `net` or `tls` listen, and gives
 * it back. Its release stops accepting, lets requests finish, and closes HTTP connections as they
 * fall idle. At the deadline it destroys the rest, and throws a `TimeoutError` that counts them.
 *
 * @example
 * ```ts
 * const server = createServer((request, response) => response.end('hello'));
 * await scope.acquire(listen(server, { port: 8080, host: '127.0.0.1' }));
 * ```
 */
export function listen<S extends Server>(
  server: S,
  options: ListenOptions | ListenPathOptions,
): Resource<S> {
  if (!isServer(server)) {
    throw mismatch('server', 'a node:http, https, http2, net or tls server', server);
  }
  checkOptions(options ?? null, {
    port: checkPort,
    host: checkName,
    path: checkPath,
    drainTimeout: checkDuration,
  });
  const wanted = addressIn(options);
  const { drainTimeout = 5000 } = options;

  return mustBeStarted(async function listening(scope) {
    let requests: Requests | undefined;
    const closed = new AbortController();
    const draining = new Drain(server, drainTimeout, () => {
      // A moment later, since a listener for 'error' or 'listening' may be what has closed it.
      void Promise.resolve().then(() => closed.abort());
      if (isDisconnecting()) requests?.cancel();
    });
    try {
      server.listen(wanted);
      // A close cancels a listen that is under way, and Node then tells of nothing.
      await once(server, 'listening', { signal: closed.signal });
    } catch (error) {
      draining.dispose();
      if (peek(error, 'name') !== 'AbortError') throw error;
      scope.signal.throwIfAborted();
      throw closedError('The server was closed before it was listening.');
    }
    const address = server.address();
    // First on the stack, so that after the drain it waits for the requests whose clients have gone.
    requests = new Requests(server, scope, drainTimeout);
    // A moment later, so that no abort listener runs in the middle of the server's own code.
    const fail = (error: Error): void => void Promise.resolve().then(() => scope.fail(error));
    server.on('error', fail);

    return scope.adopt(server, async function drain() {
      const drained = draining.finish(() => requests.cancel());
      const cut = await drained.finally(() => server.off('error', fail));
      if (cut > 0) throw overrunError(address, cut, drainTimeout);
    });
  });
}
