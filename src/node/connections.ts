import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { clearInterval, setImmediate, setInterval } from 'node:timers';
import { TimeoutError } from '../errors/classes.js';
import { combine } from '../errors/combine.js';
import { startTimer } from '../time/timer.js';
import { UNREF_CLOCK } from './clock.js';

// A connection that looks idle may have a request on its way, so none is closed sooner than this.
const SWEEP_EVERY = 50;

/** Follows the connections of a listening server, in order to end them without losing a request. */
export class Connections {
  /** What the drain will throw. */
  readonly errors: unknown[] = [];
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();
  /** Over TLS, the decrypted side of each socket. */
  readonly #secureSockets = new Set<Socket>();
  readonly #lastResponses = new WeakMap<Socket, ServerResponse>();
  #isDraining = false;

  readonly #listeners = Object.entries({
    connection: (socket: Socket): void => track(this.#sockets, socket),
    secureConnection: (socket: Socket): void => track(this.#secureSockets, socket),
    request: (request: IncomingMessage, response: ServerResponse): void => {
      this.#lastResponses.set(request.socket, response);
      if (this.#isDraining) announceClose(response);
    },
  });

  constructor(server: Server) {
    this.#server = server;
    for (const [event, listener] of this.#listeners) server.prependListener(event, listener);
  }

  /** Stops accepting, and resolves when the last connection has ended. */
  async drain(timeout: number): Promise<void> {
    const { port } = Object(this.#server.address()) as { port?: number };
    this.#isDraining = true;
    for (const socket of this.#all()) announceClose(this.#lastResponses.get(socket));

    let destroyed = 0;
    const stopDeadline = startTimer(timeout, () => (destroyed = this.#destroyAll()), UNREF_CLOCK);
    // From an immediate, so that whatever has arrived on a socket is read before it is judged.
    const sweeper = setInterval(() => setImmediate(() => this.#closeIdle()), SWEEP_EVERY);
    try {
      const closed = new Promise((resolve) => this.#server.once('close', resolve));
      this.#stopAccepting();
      await closed;
    } finally {
      this.#isDraining = false;
      stopDeadline();
      clearInterval(sweeper);
      for (const [event, listener] of this.#listeners) this.#server.off(event, listener);
    }
    if (destroyed > 0) {
      const count = destroyed === 1 ? '1 connection' : `${destroyed} connections`;
      this.errors.push(
        new TimeoutError(
          `The server on port ${port} destroyed ${count} still open after ${timeout} ms.`,
        ),
      );
    }
    if (this.errors.length > 0) throw combine(this.errors);
  }

  /** `close()` alone would also cut the idle connections, this instant. */
  #stopAccepting(): void {
    const server = this.#server;
    server.closeIdleConnections = () => {};
    try {
      server.close();
    } finally {
      Reflect.deleteProperty(server, 'closeIdleConnections');
    }
  }

  #closeIdle(): void {
    if (!this.#isDraining) return;
    // Node would take a response that has ended, but is still being sent, for an idle connection.
    if (!this.#all().some((socket) => this.#isSending(socket))) this.#server.closeIdleConnections();
    // Node takes a connection that has never sent a byte for a busy one.
    for (const socket of this.#all()) if (socket.bytesRead === 0) socket.destroy();
  }

  /** Returns how many were not idle. */
  #destroyAll(): number {
    this.#closeIdle();
    const sending = this.#all().filter((socket) => this.#isSending(socket));
    for (const socket of sending) socket.destroy();
    this.#server.closeIdleConnections();
    const busy = [...this.#sockets].filter((socket) => !socket.destroyed);
    for (const socket of busy) socket.destroy();
    return sending.length + busy.length;
  }

  #isSending(socket: Socket): boolean {
    const response = this.#lastResponses.get(socket);
    return response?.writableEnded === true && !response.writableFinished && !socket.destroyed;
  }

  #all(): Socket[] {
    return [...this.#sockets, ...this.#secureSockets];
  }
}

function track(sockets: Set<Socket>, socket: Socket): void {
  sockets.add(socket);
  socket.once('close', () => sockets.delete(socket));
}

/**
 * Tells the client to send nothing more here. Node then closes the connection after the response.
 */
function announceClose(response: ServerResponse | undefined): void {
  if (response?.headersSent === false) response.setHeader('Connection', 'close');
}
