import type { Socket } from 'node:net';
import { uptime } from './clock.js';

// Up to this many bytes reach a client whether or not it reads. More may wait in the kernel here.
const SMALL = 64 * 1024;
const SHORT_WAIT = 200;
const LONG_WAIT = 2000;

/**
 * The wait between a socket's last write and its destruction. The kernel answers data for a destroyed
 * socket with a reset, and throws away what it has yet to deliver: the end of the last response. So
 * the socket reads on until the client closes it too, or has been quiet for a while.
 */
export class Linger {
  readonly #socket: Socket;
  #bytesRead: number | undefined;
  #heardAt = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** `willClose` says that the client is known to close the socket itself, when it is done. */
  sweep(willClose = false): void {
    const socket = this.#socket;
    if (socket.bytesRead !== this.#bytesRead) {
      this.#bytesRead = socket.bytesRead;
      this.#heardAt = uptime();
    }
    const quiet = willClose || socket.bytesWritten > SMALL ? LONG_WAIT : SHORT_WAIT;
    if (uptime() - this.#heardAt >= quiet) socket.destroy();
  }
}
