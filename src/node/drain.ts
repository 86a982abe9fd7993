import type { Server, Socket } from 'node:net';
import { Deferred } from '../time/deferred.js';
import { repeat, startTimer, type Stop } from '../time/timer.js';
import { immediate, keepAlive, UNREF_CLOCK } from './clock.js';
import { Closers } from './closers.js';
import { Connections } from './connections.js';
import { isStillSending } from './http1.js';
import { during, override } from './override.js';

// A connection that looks idle may have a request on its way, so none is closed sooner than this.
const SWEEP_EVERY = 50;

type AnyServer = Server & { closeIdleConnections?: () => void };

/** The servers whose `close` a drain is calling right now. No other need step in. */
const beingClosed = new WeakSet<Server>();

/** Stops a server without losing a request, whoever closes it. Make it before the server listens. */
export class Drain {
  readonly #server: AnyServer;
  readonly #timeout: number;
  readonly #connections: Connections;
  /** The server's own `closeIdleConnections`. */
  readonly #closeIdle: () => void;
  /** Present while it drains. */
  #closers: Closers | undefined;
  #isDisposed = false;
  /** Calls of the server's own `close` that have yet to be made. */
  readonly #closes: (() => void)[] = [];
  readonly #untilDisposed: Stop[];
  readonly #whileDraining: Stop[] = [];
  #cut = 0;
  /** Present once the server is to close for good. */
  #finished: Deferred<void> | undefined;

  /** @param onClose - Told when something else has called `server.close()`. */
  constructor(server: AnyServer, timeout: number, onClose: () => void) {
    this.#server = server;
    this.#timeout = timeout;
    this.#connections = new Connections(server);
    this.#closeIdle = server.closeIdleConnections?.bind(server) ?? (() => {});
    const close = server.close.bind(server);
    this.#untilDisposed = [
      () => this.#connections.stopFollowing(),
      override(server, 'close', (callback) => {
        if (this.#isDisposed || beingClosed.has(server)) return close(callback);
        let result = server;
        this.#closeBy(() => (result = close(callback)));
        this.#limitIdle();
        onClose();
        return result;
      }),
    ];
    if (!server.closeIdleConnections) return;
    this.#untilDisposed.push(
      override(server, 'closeIdleConnections', () => this.#closeIfReallyIdle()),
    );
  }

  /**
   * Drains for good, and at the deadline destroys the rest. Gives how many were cut while in use.
   *
   * @param onBegun - Called before the deadline is set, so that a grace of the same length ends first.
   */
  async finish(onBegun: () => void): Promise<number> {
    const expire = async (): Promise<void> => {
      for (const { session } of this.#connections) session?.close();
      // A session with no stream needs one turn to send its GOAWAY, and one to learn that it has.
      await immediate().then(immediate);
      this.#destroyAll();
    };
    this.#finished = new Deferred();
    this.#untilDisposed.push(keepAlive());
    try {
      this.#closeBy(() => this.#server.close());
      onBegun();
      this.#untilDisposed.push(startTimer(this.#timeout, () => void expire(), UNREF_CLOCK));
      await this.#finished.promise;
      return this.#cut;
    } finally {
      this.dispose();
    }
  }

  /** Takes everything off the server, which can then listen again. */
  dispose(): void {
    this.#end();
    this.#isDisposed = true;
    for (const undo of this.#untilDisposed.splice(0)) undo();
  }

  /** Stops accepting, and from now on closes each connection when it can. */
  #closeBy(close: () => void): void {
    if (!this.#closers) this.#begin();
    this.#closes.push(close);
    if (this.#isSafeToClose) this.#close();
  }

  #begin(): void {
    const connections = this.#connections;
    this.#closers = new Closers(this.#server, connections, this.#closeIdle);
    const endIfDrained = (): unknown => connections.isEmpty && this.#end();
    this.#on('close', () => {
      connections.onClose = endIfDrained;
      endIfDrained();
    });
    this.#on('listening', () => this.#finished ?? this.#resume());
    // A close that has to wait must not be put off by one newcomer after another.
    this.#on('connection', (socket) => this.#closes.length > 0 && socket.destroy());
    this.#whileDraining.push(
      () => (connections.onClose = undefined),
      // From an immediate, so that whatever has arrived on a socket is read before it is judged.
      repeat(SWEEP_EVERY, () => void immediate().then(() => this.#sweep()), UNREF_CLOCK),
      this.#closers.stop,
    );
  }

  #on(event: string, listener: (socket: Socket) => unknown): void {
    this.#server.on(event, listener);
    this.#whileDraining.push(() => this.#server.off(event, listener));
  }

  #end(): void {
    this.#closers = undefined;
    for (const undo of this.#whileDraining.splice(0)) undo();
    this.#finished?.resolve();
  }

  /** The program has made the server listen again. Its old connections end as Node would end them. */
  #resume(): void {
    this.#end();
    this.#closeIfReallyIdle();
    for (const { session } of this.#connections) session?.close();
  }

  #close(): void {
    const server = this.#server;
    // `close()` alone would also cut the idle connections and the sessions, this instant.
    const muted = [...this.#connections].flatMap(({ session }) =>
      session ? override(session, 'close', () => {}) : [],
    );
    beingClosed.add(server);
    muted.push(() => beingClosed.delete(server));
    during(muted, () => this.#closes.splice(0).forEach((close) => close()));
  }

  /**
   * Gives a deadline to the connections that Node would have cut this instant. Whoever closed the
   * server may be waiting for them ahead of the release. The rest it would wait for without a drain.
   */
  #limitIdle(): void {
    const closers = this.#closers;
    if (!closers) return;
    const sockets = this.#isSafeToClose ? closers.askWhichAreIdle() : this.#sending;
    if (sockets.length === 0) return;
    // The sweeps keep no process alive. A server can also be given any duplex, which has no `ref`.
    for (const socket of sockets) socket.ref?.();
    const cut = (): unknown => (this.#cut += closers.destroy(new Set(sockets)));
    this.#whileDraining.push(startTimer(this.#timeout, cut, UNREF_CLOCK));
  }

  /** The sockets that a server takes for idle, though their response is still being sent. */
  get #sending(): Socket[] {
    return Array.from(this.#connections, ({ socket }) => socket).filter(isStillSending);
  }

  /** Bun cuts what it takes for idle in native code, where nothing can step in. */
  get #isSafeToClose(): boolean {
    return !process.versions['bun'] || this.#sending.length === 0;
  }

  /** Stands in for `closeIdleConnections()`. A drain comes to each idle connection in good time. */
  #closeIfReallyIdle(): void {
    if (this.#closers) return beingClosed.has(this.#server) ? undefined : this.#limitIdle();
    if (!this.#isSafeToClose) return;
    const spared = this.#sending.map((socket) => override(socket, 'destroy', () => socket));
    during(spared, this.#closeIdle);
  }

  #sweep(): void {
    if (this.#isSafeToClose) {
      if (this.#closes.length > 0) this.#close();
      this.#closers?.askWhichAreIdle();
    }
    this.#closers?.sweep();
  }

  #destroyAll(): void {
    if (!this.#closers) return;
    this.#closers.askWhichAreIdle();
    this.#cut += this.#closers.destroy();
    this.#close();
  }
}
