import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Stop } from '../time/timer.js';
import type { Connection } from './connections.js';
import { Linger } from './linger.js';
import { override } from './override.js';

// Node's own record of a connection. To keep one here would cost something for every request, and
// would miss those that Node answers itself or brings in another event than 'request'.
/* oxlint-disable no-underscore-dangle */
type Response = ServerResponse & { readonly _last?: boolean };
interface HttpSocket extends Socket {
  /** Gone after an upgrade. `incoming` is the newest request. */
  readonly parser?: { readonly incoming: IncomingMessage | null } | null;
  /** The oldest response that has not been sent in full. */
  readonly _httpMessage?: Response | null;
}

export function speaksHttp1(socket: HttpSocket): boolean {
  return Boolean(socket.parser);
}

/** Whether a response has ended, and some of it has yet to go out. */
export function isStillSending(socket: HttpSocket): boolean {
  return socket._httpMessage?.writableEnded === true;
}

/** Ends an HTTP/1 connection: after one last response that says so, or when it falls idle. */
export class Http1Closer {
  readonly #connection: Connection;
  readonly #socket: HttpSocket;
  readonly #linger: Linger;
  /** No request after this one's is handled. */
  #last: Response | undefined;
  #isClosing = false;
  /** Whether Node, when it was last asked, had read no part of a further request. */
  #isBetweenRequests = false;
  /** How many bytes had gone either way at the last sweep. */
  #traffic: number;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#socket = connection.socket;
    this.#linger = new Linger(this.#socket);
    this.#traffic = this.#socket.bytesRead + this.#socket.bytesWritten;
    // Node calls this after a response that closes the connection, and would not linger.
    override(this.#socket, 'destroySoon', () => this.#close());
  }

  /** Makes the newest of the responses in flight the last, once those before it have been sent. */
  begin(): void {
    const { _httpMessage: response, parser } = this.#socket;
    if (!response || this.#last) return;
    if (response.req === parser?.incoming) this.#endAfter(response);
    else response.once('finish', () => this.begin());
  }

  /** Whether a request may reach its handler. It may not if its response could never be sent. */
  admits(request: IncomingMessage, response: Response): boolean {
    // A 'checkContinue' listener commonly emits its request again, at any later time.
    if (response === this.#last || request !== this.#socket.parser?.incoming) return true;
    if (this.#isSpokenFor) {
      request.resume();
      return false;
    }
    this.#endAfter(response);
    return true;
  }

  admitsUpgrade(): boolean {
    if (!this.#isSpokenFor) return true;
    // Node has let go of the socket, for a listener that will not get it.
    this.#socket.on('error', () => {}).resume();
    return false;
  }

  /** Until the result is called, `closeIdleConnections()` only adds this one to `idle`, if it is. */
  hearVerdict(idle: Socket[]): Stop {
    this.#isBetweenRequests = false;
    return override(this.#socket, 'destroy', () => {
      this.#isBetweenRequests = true;
      idle.push(this.#socket);
      return this.#socket;
    });
  }

  sweep(): void {
    const socket = this.#socket;
    const before = this.#traffic;
    this.#traffic = socket.bytesRead + socket.bytesWritten;
    if (this.#isClosing) {
      this.#close();
      if (socket.writableFinished) this.#linger.sweep();
    } else if (this.#connection.isSilent) this.#connection.closeIfUnused();
    // A client that was answered a moment ago may have its next request on the way.
    else if (!this.isBusy && this.#traffic === before) this.#close();
  }

  get isBusy(): boolean {
    if (this.#isClosing) return this.#isReadingBody || this.#socket.writableLength > 0;
    if (this.#connection.isSilent) return false;
    // Node takes a response that has ended, but is still being sent, for an idle connection.
    return !this.#isBetweenRequests || Boolean(this.#socket._httpMessage);
  }

  get #isSpokenFor(): boolean {
    return this.#isClosing || this.#last !== undefined;
  }

  /** A handler may answer first, and read on. */
  get #isReadingBody(): boolean {
    const request = this.#last?.req;
    if (!request || request.complete || request.destroyed) return false;
    return request.listenerCount('data') + request.listenerCount('readable') > 0;
  }

  #endAfter(response: Response): void {
    // The client has been told that it may send more, so it gets the chance.
    if (response.headersSent && !response._last) return;
    this.#last = response;
    // Node then sends `Connection: close`. To set that header would change how `writeHead` works.
    response.shouldKeepAlive = false;
    // A handler's own `Connection` header would keep the connection open.
    response.once('finish', () => this.#close());
  }

  #close(): void {
    this.#isClosing = true;
    if (!this.#isReadingBody && this.#socket.writable) this.#socket.end();
  }
}
