import type { IncomingMessage, ServerResponse } from 'node:http';
import { Server, type Socket } from 'node:net';
import { Deferred } from '../time/deferred.js';
import { repeat, startTimer, type Stop } from '../time/timer.js';
import { immediate, UNREF_CLOCK } from './clock.js';
import { Connections, type Connection } from './connections.js';
import { Http1Closer, isStillSending, speaksHttp1 } from './http1.js';
import { Http2Closer } from './http2.js';
import { during, override } from './override.js';

// A connection that looks idle may have a request on its way, so none is closed sooner than this.
const SWEEP_EVERY = 50;

const REQUEST_EVENTS = new Set<unknown>(['request', 'checkContinue', 'checkExpectation']);
const UPGRADE_EVENTS = new Set<unknown>(['upgrade', 'connect']);

type AnyServer = Server & { closeIdleConnections?: () => void };

/**
 * Ends the connections of a server without losing a request, whoever closes it. Make it before the
 * server listens.
 */
export class Drain {
  readonly #server: AnyServer;
  readonly #connections: Connections;
  /** The server's own `closeIdleConnections`, if it has one. */
  readonly #closeIdle: (() => void) | undefined;
  #closers = new WeakMap<Connection, Http1Closer | Http2Closer>();
  #phase: 'serving' | 'draining' | 'drained' | 'disposed' = 'serving';
  /** Calls of the server's own `close` that have yet to be made. */
  readonly #closes: (() => void)[] = [];
  readonly #untilDisposed: Stop[];
  readonly #whileDraining: Stop[] = [];
  #hasDeadline = false;
  #cut = 0;
  /** Present once the server is to close for good. */
  #finished: Deferred<void> | undefined;

  /** @param onClose - Told of each call of `server.close()`, which begins the drain. */
  constructor(server: AnyServer, onClose: () => void) {
    this.#server = server;
    this.#connections = new Connections(server);
    const close = server.close.bind(server);
    const closeIdle = (this.#closeIdle = server.closeIdleConnections?.bind(server));
    const resume = (): unknown => this.#finished ?? this.#enter('serving');
    server.on('listening', resume);
    this.#untilDisposed = [
      () => this.#connections.stopFollowing(),
      () => server.off('listening', resume),
      override(server, 'close', (callback) => {
        if (this.#phase === 'disposed') return close(callback);
        this.#closeBy(() => close(callback));
        onClose();
        return server;
      }),
    ];
    if (closeIdle) {
      this.#untilDisposed.push(
        override(server, 'closeIdleConnections', () => this.#closeIfReallyIdle()),
      );
    }
  }

  /** Sets the deadline of the present drain, at which the rest is destroyed, unless it has one. */
  limit(timeout: number): void {
    if (this.#phase !== 'draining' || this.#hasDeadline) return;
    this.#hasDeadline = true;
    const expire = async (): Promise<void> => {
      for (const { session } of this.#connections) session?.close();
      // A session with no stream needs one turn to send its GOAWAY, and one to learn that it has.
      await immediate().then(immediate);
      this.#destroyAll();
    };
    this.#whileDraining.push(startTimer(timeout, () => void expire(), UNREF_CLOCK));
  }

  /** Drains for good. Gives how many connections were still in use at the deadline. */
  async finish(timeout: number): Promise<number> {
    const server = this.#server;
    this.#finished = new Deferred();
    try {
      if (this.#phase === 'serving' || server.listening) this.#closeBy(() => server.close());
      this.limit(timeout);
      if (this.#phase === 'draining') await this.#finished.promise;
      return this.#cut;
    } finally {
      this.dispose();
    }
  }

  /** Takes everything off the server, which can then listen again. */
  dispose(): void {
    this.#enter('disposed');
    for (const undo of this.#untilDisposed.splice(0)) undo();
  }

  /** Ends the present drain, if there is one. */
  #enter(phase: 'serving' | 'drained' | 'disposed'): void {
    this.#phase = phase;
    this.#hasDeadline = false;
    this.#closers = new WeakMap();
    for (const undo of this.#whileDraining.splice(0)) undo();
    this.#finished?.resolve();
  }

  /** Stops accepting, and from now on closes each connection when it can. */
  #closeBy(close: () => void): void {
    if (this.#phase !== 'draining') this.#begin();
    this.#closes.push(close);
    if (this.#isSafeToClose) this.#close();
  }

  #begin(): void {
    this.#phase = 'draining';
    const server = this.#server;
    const connections = this.#connections;
    const endIfDrained = (): unknown => connections.isEmpty && this.#enter('drained');
    const onClosed = (): void => {
      connections.onClose = endIfDrained;
      endIfDrained();
    };
    server.once('close', onClosed);
    this.#whileDraining.push(
      () => server.off('close', onClosed),
      () => (connections.onClose = undefined),
      // From an immediate, so that whatever has arrived on a socket is read before it is judged.
      repeat(SWEEP_EVERY, () => void immediate().then(() => this.#sweep())),
      this.#screenRequests(),
    );
    for (const connection of connections) this.#closerOf(connection);
  }

  #close(): void {
    // `close()` alone would also cut the idle connections and the sessions, this instant.
    const muted = [...this.#connections].flatMap(({ session }) =>
      session ? override(session, 'close', () => {}) : [],
    );
    during(muted, () => this.#closes.splice(0).forEach((close) => close()));
  }

  /** The sockets that a server takes for idle, though their response is still being sent. */
  get #sending(): Socket[] {
    return Array.from(this.#connections, ({ socket }) => socket).filter(isStillSending);
  }

  /** Bun's server is no `net.Server`, and cuts what it takes for idle where nothing can step in. */
  get #isSafeToClose(): boolean {
    return this.#server instanceof Server || this.#sending.length === 0;
  }

  /** Stands in for `closeIdleConnections()`. A drain comes to each idle connection in good time. */
  #closeIfReallyIdle(): void {
    if (this.#phase === 'draining' || !this.#isSafeToClose) return;
    const spared = this.#sending.map((socket) => override(socket, 'destroy', () => socket));
    during(spared, () => this.#closeIdle?.());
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
    during(hearing, () => this.#closeIdle?.());
  }

  #sweep(): void {
    if (this.#phase !== 'draining') return;
    if (this.#isSafeToClose) {
      if (this.#closes.length > 0) this.#close();
      this.#askWhichAreIdle();
    }
    for (const connection of this.#connections) {
      if (connection.isHandshaking) connection.closeIfUnused();
      else this.#closerOf(connection)?.sweep();
    }
  }

  #destroyAll(): void {
    if (this.#phase !== 'draining') return;
    this.#askWhichAreIdle();
    const all = [...this.#connections];
    const busy = all.filter((connection) =>
      connection.isHandshaking
        ? !connection.isSilent
        : (this.#closerOf(connection)?.isBusy ?? true),
    );
    this.#cut += busy.length;
    for (const { socket } of all) socket.destroy();
    this.#close();
  }
}
