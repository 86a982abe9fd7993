import { isObject } from '../../errors/checks.js';
import { closedError } from '../../errors/classes.js';
import { printError } from '../../errors/console.js';
import { plain } from '../../errors/text.js';
import type { Channel } from '../wire/channel.js';
import { decode } from '../wire/decode.js';
import { encode } from '../wire/encode.js';
import { Trait } from '../wire/format.js';
import { READ_PROPERTY, Reply, Request } from '../wire/protocol.js';
import type { Reader } from '../wire/reader.js';
import { writeReference } from '../wire/references.js';
import type { Writer } from '../wire/writer.js';
import type { Call } from './call.js';
import { Invocation } from './invocation.js';
import { Lending } from './referrers.js';
import type { Server } from './server.js';
import type { Store } from './store.js';
import { referToStub, Stubs } from './stubs.js';

/** Runs the caller's functions on the caller's thread. */
export class Callbacks {
  readonly #channel: Channel;
  readonly #store: Store;
  readonly #server: Server;
  /** Sent and not yet answered, oldest first. */
  readonly #running: Invocation[] = [];
  /** Held back, since the caller would have to run each inside the one before. */
  readonly #queued = new Map<Invocation, Writer>();
  #lastId = 0;

  constructor(channel: Channel, store: Store, server: Server) {
    this.#channel = channel;
    this.#store = store;
    this.#server = server;
  }

  /** The invocation that the caller began last and has not finished, or 0. */
  get newest(): number {
    return this.#running.at(-1)?.id ?? 0;
  }

  /** Reads the value of a message, with its handles and callbacks. */
  decode(call: Call, message: Reader): unknown {
    return decode(message, {
      resolve: (reference, holder) => {
        if (!(reference.traits & Trait.Callers)) return this.#store.get(reference.id).value;
        call.stubs ??= new Stubs(call, (...invocation) => this.#invoke(call, ...invocation));
        return call.stubs.resolve(reference, holder);
      },
    });
  }

  /** Blocks for the result if it can, and serves the calls that the callback makes meanwhile. */
  #invoke(call: Call, id: number, receiver: unknown, args: unknown[]): unknown {
    if (call.isOver) throw tooLate(call);
    const invocation = new Invocation(call);
    const message = this.#write(invocation, id, receiver, args);
    const isBusy = this.#running.some((other) => other.call === call && other.isDeferred);
    if (isBusy && id !== READ_PROPERTY) {
      // A copy, since the module may change its bytes or dates before they are sent.
      message.attachments &&= structuredClone(message.attachments);
      this.#queued.set(invocation, message);
      return invocation.defer();
    }

    this.#send(invocation, message);
    while (!invocation.outcome) {
      if (call.isOver) throw tooLate(call);
      if (this.#server.hasCallFrom(invocation.id)) return invocation.defer();
      this.#server.serveOne();
    }
    return invocation.result();
  }

  #write({ call, originals }: Invocation, id: number, receiver: unknown, args: unknown[]): Writer {
    const loans = (call.loans ??= new Set());
    const lending = new Lending(this.#store, { handles: loans, functions: loans, originals });
    const message = this.#channel.begin(Reply.Callback, call.id);
    message.number(id);
    try {
      // Most callbacks never look at `this`, so it is not worth a copy, and must not be refused.
      if (isObject(receiver) && receiver !== globalThis) {
        const own = call.stubs?.referToHolder(receiver) ?? referToStub(receiver);
        writeReference(message, own ?? lending.lend(receiver));
      } else if (!message.primitive(receiver)) {
        message.primitive(undefined);
      }
      encode(message, args, 'callback arguments', lending);
      return message;
    } catch (error) {
      this.#store.endLoans(originals);
      throw error;
    }
  }

  #send(invocation: Invocation, message: Writer): void {
    this.#channel.send(message);
    invocation.id = ++this.#lastId;
    this.#running.push(invocation);
  }

  /** Sends the oldest invocation that was held back, of one call or of any. Returns whether it did. */
  sendNext(call?: Call): boolean {
    for (const [invocation, message] of this.#queued) {
      if (call && invocation.call !== call) continue;
      this.#queued.delete(invocation);
      this.#send(invocation, message);
      return true;
    }
    return false;
  }

  /** Takes the caller's word of how a callback ended. */
  ended(type: Request, id: number, message: Reader): void {
    const index = this.#running.findLastIndex((invocation) => invocation.id === id);
    const [invocation] = this.#running.splice(index, 1) as [Invocation];
    const { call } = invocation;
    try {
      const value = this.decode(call, message);
      invocation.settle(type === Request.CallbackReturned ? { value } : { error: value });
      if (type === Request.CallbackMisused) this.#server.fail(call, value);
    } catch (error) {
      invocation.settle({ error });
    }
    this.#store.endLoans(invocation.originals);
    if (invocation.isDeferred) this.sendNext(call);
  }
}

const lateCalls = new WeakMap<object, Call>();
const reported = new WeakSet<Call>();

function tooLate(call: Call): Error {
  const error = closedError(
    `A callback of "${plain(call.label)}" was called after that call had ended.`,
  );
  lateCalls.set(error, call);
  return error;
}

/**
 * Prints an uncaught error that came from a late callback, once for each call. Returns whether it was
 * one: the bridge threw it, so it shows no fault of the module, and is no reason to end the worker.
 */
export function reportIfLate(error: unknown): boolean {
  const call = lateCalls.get(error as object);
  if (!call) return false;
  if (!reported.has(call)) printError(error, 'A callback did not run, and the worker goes on:');
  reported.add(call);
  return true;
}
