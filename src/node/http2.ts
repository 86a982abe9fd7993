import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { uptime } from './clock.js';
import type { Connection } from './connections.js';
import { Linger } from './linger.js';
import { override } from './override.js';

/**
 * Ends an HTTP/2 session with a GOAWAY, after which Node lets its streams finish. Node takes no new
 * stream after any GOAWAY, so the protocol's advance notice cannot be used. A ping goes first
 * instead: when it is back, so is every request that was on its way.
 */
export class Http2Closer {
  readonly #session: Http2Session;
  readonly #linger: Linger;
  readonly #pingDeadline: number;
  #hasAnswered = false;

  constructor({ socket, patience }: Connection, session: Http2Session) {
    this.#session = session;
    this.#linger = new Linger(socket);
    this.#pingDeadline = uptime() + patience;
    // Node ends the socket after the last stream, and its own client then drops whatever it has
    // received but not yet read. So the client closes first.
    const end = socket.end.bind(socket) as (...args: unknown[]) => Socket;
    override(socket, 'end', (...args: unknown[]) =>
      session.closed && !socket.readableEnded
        ? socket.once('end', () => end(...args))
        : end(...args),
    );
  }

  begin(): void {
    if (!this.#session.destroyed) this.#session.ping((error) => (this.#hasAnswered = !error));
  }

  sweep(): void {
    if (this.#session.destroyed) this.#linger.sweep(this.#hasAnswered);
    else if (this.#hasAnswered || uptime() >= this.#pingDeadline) this.#session.close();
  }

  /** A closed session destroys itself as soon as it has no stream, and nothing left to send. */
  get isBusy(): boolean {
    return !this.#session.destroyed;
  }
}
