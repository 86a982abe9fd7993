import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Server } from 'node:net';
import { Deferred } from '../time/deferred.js';
import { repeat, startTimer, type Stop } from '../time/timer.js';
import { immediate, UNREF_CLOCK } from './clock.js';
import { Connections, type Connection } from './connections.js';
import { Http1Closer, speaksHttp1 } from './http1.js';
import { Http2Closer } from './http2.js';
import { during, override } from './override.js';

// A connection that looks idle may have a request on its way, so none is closed sooner than this.
const SWEEP_EVERY = 50;

const REQUEST_EVENTS = new Set<unknown>(['request', 'checkContinue', 'checkExpectation']);
const UPGRADE_EVENTS = new Set<unknown>(['upgrade', 'connect']);

type AnyServer = Server & { closeIdleConnections?: () => void };

/** Ends the connections of a server without losing a request. Make it before the server listens. */
export class Drain {
  readonly #server: AnyServer;
  readonly #connections: Connections;
  readonly #closers = new WeakMap<Connection, Http1Closer | Http2Closer>();
  readonly #ended = new Deferred<void>();
  readonly #undo: Stop[] = [];
  #phase: 'serving' | 'draining' | 'ended' = 'serving';
  #isServerClosed = false;

  constructor(server: Server) {
    this.#server = server;
    this.#connections = new Connections(server);
    this.#undo.push(() => this.#connections.stopFollowing());
  }

  /** Stops accepting, and from now on closes each connection when it can. */
  begin(): void {
    if (this.#phase !== 'serving') return;
    this.#phase = 'draining';
    const server = this.#server;
    const endIfDrained = (): void => {
      if (this.#isServerClosed && this.#connections.isEmpty) this.dispose();
    };
    this.#connections.onClose = endIfDrained;
    server.once('close', () => {
      this.#isServerClosed = true;
      endIfDrained();
    });
    // From an immediate, so that whatever has arrived on a socket is read before it is judged.
    const stopSweeping = repeat(SWEEP_EVERY, () => void immediate().then(() => this.#sweep()));
    this.#undo.push(stopSweeping, this.#screenRequests());

    // `close()` alone would also cut the idle connections and the sessions, this instant.
    const muted = [override(server, 'closeIdleConnections', () => {})];
    for (const connection of this.#connections) {
      this.#closerOf(connection);
      if (connection.session) muted.push(override(connection.session, 'close', () => {}));
    }
    during(muted, () => server.close());
  }

  /** Drains, and at the deadline destroys the rest. Gives how many of those were in use. */
  async finish(timeout: number): Promise<number> {
    let cut = 0;
    const stopDeadline = startTimer(
      timeout,
      () => {
        for (const { session } of this.#connections) session?.close();
        // A session with no stream needs one turn to send its GOAWAY, and one to learn that it has.
        void immediate()
          .then(immediate)
          .then(() => (cut = this.#destroyAll()));
      },
      UNREF_CLOCK,
    );
    try {
      this.begin();
      await this.#ended.promise;
      return cut;
    } finally {
      stopDeadline();
      this.dispose();
    }
  }

  /** Takes everything off the server, which can then listen again. */
  dispose(): void {
    this.#phase = 'ended';
    for (const undo of this.#undo.splice(0)) undo();
    this.#ended.resolve();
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

  /** Only Node knows whether a part of a request has come, and it tells by destroying the others. */
  #askWhichAreIdle(): void {
    const closers = Array.from(this.#connections, (connection) => this.#closerOf(connection));
    const hearing = closers
      .filter((closer) => closer instanceof Http1Closer)
      .map((closer) => closer.hearVerdict());
    during(hearing, () => this.#server.closeIdleConnections?.());
  }

  #sweep(): void {
    if (this.#phase === 'ended') return;
    this.#askWhichAreIdle();
    for (const connection of this.#connections) {
      if (connection.isHandshaking) connection.closeIfUnused();
      else this.#closerOf(connection)?.sweep();
    }
  }

  #destroyAll(): number {
    if (this.#phase === 'ended') return 0;
    this.#askWhichAreIdle();
    const all = [...this.#connections];
    const busy = all.filter((connection) =>
      connection.isHandshaking
        ? !connection.isSilent
        : (this.#closerOf(connection)?.isBusy ?? true),
    );
    for (const { socket } of all) socket.destroy();
    return busy.length;
  }
}
