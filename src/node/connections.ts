import type { Http2Session } from 'node:http2';
import type { Server, Socket } from 'node:net';
import { uptime } from './clock.js';

/** How long a client may take to speak when it is its turn, beside what its handshake took. */
const PATIENCE = 500;

/** A client's connection, at its topmost layer so far. */
export class Connection {
  /** Over TLS, the decrypted side once there is one. */
  readonly socket: Socket;
  readonly isHandshaking: boolean;
  /** Milliseconds in which this client can be expected to answer. */
  readonly patience: number;
  session: Http2Session | undefined;
  readonly #openedAt = uptime();

  constructor(socket: Socket, isHandshaking: boolean, beneath?: Connection) {
    this.socket = socket;
    this.isHandshaking = isHandshaking;
    // A handshake takes at least one round trip, so it tells how far away the client is.
    this.patience = PATIENCE + (beneath ? this.#openedAt - beneath.#openedAt : 0);
  }

  get isSilent(): boolean {
    return this.socket.bytesRead === 0;
  }

  /** For the protocols in which the client speaks first. */
  closeIfUnused(): void {
    if (this.isSilent && uptime() - this.#openedAt >= this.patience) this.socket.destroy();
  }
}

/** Follows the connections of a server. It does nothing for each request. */
export class Connections {
  /** Called whenever one has closed. */
  onClose: (() => void) | undefined;
  readonly #server: Server;
  readonly #open = new Map<Socket, Connection>();
  #newest: Connection | undefined;

  readonly #listeners = Object.entries({
    connection: (socket: Socket): void => {
      this.#add(new Connection(socket, 'addContext' in this.#server));
    },
    secureConnection: (socket: Socket & { _parent: Socket }): void => {
      // Nothing public leads from a TLS socket to the one beneath it.
      const { _parent: raw } = socket;
      const beneath = this.#open.get(raw);
      this.#open.delete(raw);
      this.#add(new Connection(socket, false, beneath));
    },
    // Node makes a session within the event that brings its socket.
    session: (session: Http2Session): void => {
      if (this.#newest) this.#newest.session = session;
    },
  });

  constructor(server: Server) {
    this.#server = server;
    for (const [event, listener] of this.#listeners) server.prependListener(event, listener);
  }

  get(socket: Socket): Connection | undefined {
    return this.#open.get(socket);
  }

  *[Symbol.iterator](): Generator<Connection> {
    for (const connection of this.#open.values()) {
      // A socket that was sent to another process is pending for ever, and never closes here.
      if (!connection.socket.destroyed && !connection.socket.pending) yield connection;
    }
  }

  get isEmpty(): boolean {
    return this[Symbol.iterator]().next().done === true;
  }

  stopFollowing(): void {
    for (const [event, listener] of this.#listeners) this.#server.off(event, listener);
  }

  #add(connection: Connection): void {
    const { socket } = connection;
    this.#newest = connection;
    this.#open.set(socket, connection);
    socket.on('close', () => {
      if (this.#newest === connection) this.#newest = undefined;
      this.#open.delete(socket);
      this.onClose?.();
    });
  }
}
