import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Server, Socket } from 'node:net';
import type { Stop } from '../time/timer.js';
import type { Connection, Connections } from './connections.js';
import { Http1Closer, speaksHttp1 } from './http1.js';
import { Http2Closer } from './http2.js';
import { during, override } from './override.js';

const REQUEST_EVENTS = new Set<unknown>(['request', 'checkContinue', 'checkExpectation']);
const UPGRADE_EVENTS = new Set<unknown>(['upgrade', 'connect']);

/** Ends each connection of a draining server, in the way of its protocol. */
export class Closers {
  /** Lets every request reach its handler again. */
  readonly stop: Stop;
  readonly #server: Server;
  readonly #connections: Connections;
  readonly #closeIdle: () => void;
  readonly #closers = new WeakMap<Connection, Http1Closer | Http2Closer>();

  /** @param closeIdle - The server's own `closeIdleConnections`. */
  constructor(server: Server, connections: Connections, closeIdle: () => void) {
    this.#server = server;
    this.#connections = connections;
    this.#closeIdle = closeIdle;
    this.stop = this.#screenRequests();
    for (const connection of connections) this.#closerOf(connection);
  }

  /** Only Node knows whether a part of a request has come, and it tells by destroying the others. */
  askWhichAreIdle(): Socket[] {
    const idle: Socket[] = [];
    const closers = Array.from(this.#connections, (connection) => this.#closerOf(connection));
    const hearing = closers
      .filter((closer) => closer instanceof Http1Closer)
      .map((closer) => closer.hearVerdict(idle));
    during(hearing, this.#closeIdle);
    return idle;
  }

  sweep(): void {
    for (const connection of this.#connections) {
      if (connection.isHandshaking) connection.closeIfUnused();
      else this.#closerOf(connection)?.sweep();
    }
  }

  /** Destroys the connections of these sockets, or all. Gives how many were in use. */
  destroy(only?: ReadonlySet<Socket>): number {
    const all = [...this.#connections].filter(({ socket }) => only?.has(socket) ?? true);
    const busy = all.filter((connection) =>
      connection.isHandshaking
        ? !connection.isSilent
        : (this.#closerOf(connection)?.isBusy ?? true),
    );
    for (const { socket } of all) socket.destroy();
    return busy.length;
  }

  /** There is none in mid-handshake, nor for a protocol that only the program knows. */
  #closerOf(connection: Connection): Http1Closer | Http2Closer | undefined {
    let closer = this.#closers.get(connection);
    if (closer) return closer;
    if (connection.session) closer = new Http2Closer(connection, connection.session);
    else if (speaksHttp1(connection.socket)) closer = new Http1Closer(connection);
    else return undefined;
    this.#closers.set(connection, closer);
    closer.begin();
    return closer;
  }

  /** A listener could not hold a request back, and its mere presence changes what Node does. */
  #screenRequests(): Stop {
    const emit = this.#server.emit.bind(this.#server) as (...args: unknown[]) => boolean;
    return override(this.#server, 'emit', (event: unknown, ...args: unknown[]) => {
      const [request, response] = args as [IncomingMessage, ServerResponse];
      return this.#admits(event, request, response) ? emit(event, ...args) : true;
    });
  }

  #admits(event: unknown, request: IncomingMessage, response: ServerResponse): boolean {
    const isUpgrade = UPGRADE_EVENTS.has(event);
    if (!isUpgrade && !REQUEST_EVENTS.has(event)) return true;
    // A plain server may use these names for events of its own.
    const connection = this.#connections.get(request?.socket);
    const closer = connection && this.#closerOf(connection);
    if (!(closer instanceof Http1Closer)) return true;
    return isUpgrade ? closer.admitsUpgrade() : closer.admits(request, response);
  }
}
