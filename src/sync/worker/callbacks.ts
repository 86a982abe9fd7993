import { closedError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import type { Channel } from '../wire/channel.js';
import { decode } from '../wire/decode.js';
import { encode } from '../wire/encode.js';
import { Reply, Request, REQUEST_HEAD, type Tape } from '../wire/protocol.js';
import type { Call } from './call.js';
import { Invocation } from './invocation.js';
import type { Store } from './store.js';

/** What running a callback needs of the server. */
export interface Requests {
  /** Whether a call made by this invocation, or by a later one, is pending. */
  hasCallFrom(invocation: number): boolean;
  /** Blocks until a message comes, and serves it. */
  serveOne(): void;
  fail(call: Call, error: unknown): void;
}

/** Runs the caller's functions on the caller's thread. */
export class Callbacks {
  readonly #channel: Channel;
  readonly #store: Store;
  readonly #requests: Requests;
  /** Sent and not yet answered, oldest first. */
  readonly #running: Invocation[] = [];
  /** Held back, since the caller would have to run each inside the one before. */
  readonly #queued = new Map<Invocation, Tape>();
  #lastId = 0;

  constructor(channel: Channel, store: Store, requests: Requests) {
    this.#channel = channel;
    this.#store = store;
    this.#requests = requests;
  }

  /** The invocation that the caller began last and has not finished, or 0. */
  get newest(): number {
    return this.#running.at(-1)?.id ?? 0;
  }

  /** Reads the value of a message, with its handles and callbacks. */
  decode(call: Call, tape: Tape): unknown {
    return decode(tape, REQUEST_HEAD, (reference) => {
      if (reference > 0) return this.#store.get(reference).value;
      const stubs = (call.stubs ??= new Map());
      if (!stubs.has(reference)) {
        stubs.set(reference, (...args: unknown[]) => this.#invoke(call, -reference - 1, args));
      }
      return stubs.get(reference) as unknown;
    });
  }

  /** Blocks for the result if it can, and serves the calls that the callback makes meanwhile. */
  #invoke(call: Call, index: number, args: unknown[]): unknown {
    if (call.isOver) throw tooLate(call);
    const invocation = new Invocation(call);
    const tape: Tape = [Reply.Callback, call.id, 0, index];
    const loans = (call.loans ??= new Set());
    encode(tape, args, 'callback arguments', (value) => this.#store.lend(value, loans)?.reference);
    if (this.#running.some((other) => other.call === call && other.isDeferred)) {
      // A copy, since the module may change its bytes or dates before they are sent.
      this.#queued.set(invocation, structuredClone(tape));
      return invocation.defer();
    }

    this.#send(invocation, tape);
    while (!invocation.outcome) {
      if (call.isOver) throw tooLate(call);
      if (this.#requests.hasCallFrom(invocation.id)) return invocation.defer();
      this.#requests.serveOne();
    }
    return invocation.result();
  }

  #send(invocation: Invocation, tape: Tape): void {
    tape[2] = invocation.id = ++this.#lastId;
    this.#running.push(invocation);
    this.#channel.send(tape);
  }

  /**
   * Sends the oldest invocation that was held back, of one call or of any. Returns whether it did.
   */
  sendNext(call?: Call): boolean {
    for (const [invocation, tape] of this.#queued) {
      if (call && invocation.call !== call) continue;
      this.#queued.delete(invocation);
      this.#send(invocation, tape);
      return true;
    }
    return false;
  }

  /** Takes the caller's word of how a callback ended. */
  ended(tape: Tape): void {
    const [type, id] = tape as [Request, number];
    const index = this.#running.findLastIndex((invocation) => invocation.id === id);
    const [invocation] = this.#running.splice(index, 1) as [Invocation];
    const { call } = invocation;
    try {
      const value = this.decode(call, tape);
      invocation.settle(type === Request.CallbackReturned ? { value } : { error: value });
      if (type === Request.CallbackMisused) this.#requests.fail(call, value);
    } catch (error) {
      invocation.settle({ error });
    }
    this.sendNext(call);
  }
}

function tooLate({ key }: Call): Error {
  return closedError(`A callback of "${plain(key)}" was called after that call had ended.`);
}
