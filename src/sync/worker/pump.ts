import { setImmediate } from 'node:timers';
import type { MessagePort } from 'node:worker_threads';
import { afterMicrotasks } from '../../time/microtasks.js';
import { now } from '../wire/bell.js';
import type { Channel } from '../wire/channel.js';
import type { Reader } from '../wire/reader.js';
import type { Server } from './server.js';

/**
 * The longest that back-to-back calls keep the worker's timers and sockets waiting, in
 * milliseconds.
 */
const SLICE = 1;

/**
 * Longer than a scheduler tick: for a shorter wait Linux reprograms a timer, which costs as much as
 * a call.
 */
const LINGER = 5;

/**
 * Feeds messages to the worker. Right after a reply it blocks for a moment, since the next call
 * tends to follow at once and a trip through the event loop costs more than a call. Otherwise it
 * leaves the thread to the event loop, and uses no CPU.
 */
export class Pump {
  readonly #channel: Channel;
  readonly #port: MessagePort;
  readonly #server: Server;
  #isDue = false;
  #isListening = false;
  #sliceEnd = 0;

  constructor(channel: Channel, port: MessagePort, server: Server) {
    this.#channel = channel;
    this.#port = port;
    this.#server = server;
  }

  /** Looks for the next message, once the promise jobs of the last have run. */
  resume(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    afterMicrotasks(this.#turn);
  }

  /** Blocks until a message comes, and delivers it. */
  deliverOne(): void {
    this.#server.receive(this.#next(Infinity) as Reader);
  }

  readonly #turn = (): void => {
    const time = now();
    if (this.#sliceEnd === 0) this.#sliceEnd = time + SLICE;
    const message = this.#next(this.#server.isCallerWaiting ? 0 : time + LINGER);
    this.#isDue = false;
    if (!message) return this.#rest();
    if (time >= this.#sliceEnd) {
      this.#isDue = true;
      this.#sliceEnd = 0;
      setImmediate(this.#turn);
    }
    this.#server.receive(message);
    this.resume();
  };

  #next(until: number): Reader | undefined {
    const channel = this.#channel;
    for (;;) {
      const { rings } = channel.bell;
      const message = channel.receive();
      if (message) return message;
      if (channel.hasMessage) continue;
      const left = until - now();
      if (left <= 0) return undefined;
      channel.bell.wait(rings, left);
    }
  }

  #rest(): void {
    this.#sliceEnd = 0;
    // With the port unreferenced, an empty event loop shows that nothing can settle the call.
    if (this.#server.isCallerWaiting) this.#port.unref();
    else this.#port.ref();
    const { bell } = this.#channel;
    const { rings } = bell;
    if (this.#channel.hasMessage) return this.resume();
    if (this.#isListening) return;
    this.#isListening = true;
    void bell.rung(rings).then(() => {
      this.#isListening = false;
      this.resume();
    });
  }
}
