import { isThenable } from '../../errors/checks.js';
import { closedError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import type { Failure } from '../../errors/failure.js';
import { now } from '../wire/bell.js';
import type { Channel } from '../wire/channel.js';
import { decode } from '../wire/decode.js';
import { encode, encodeThrown } from '../wire/encode.js';
import { joinStacks } from '../wire/errors.js';
import {
  METHOD,
  MODULE,
  Reply,
  REPLY_HEAD,
  Request,
  Word,
  type Exit,
  type Tape,
  type Ultimatum,
} from '../wire/protocol.js';
import { stayLast } from './exit.js';
import * as faults from './faults.js';
import { Handles } from './handles.js';
import { closeTimeoutOf, launchThreads, type Launch, type Threads } from './launch.js';
import { Monitor } from './monitor.js';

type Callback = (...args: unknown[]) => unknown;

/** A request that waits for its reply. Callbacks that call the bridge make a stack of them. */
interface Call {
  readonly id: number;
  readonly key: string;
  readonly outer: Call | undefined;
  readonly depth: number;
  reply: Tape | undefined;
  /** The functions that it has sent. A negative reference is a place in this list, from -1. */
  callbacks: Callback[] | undefined;
  /** What its callbacks threw, by invocation. */
  thrown: Map<number, unknown> | undefined;
}

/**
 * After a fault, how long a worker has to show that it responds, and the caller waits for its end.
 */
const RESPOND_WITHIN = 200;
const FAULT_WAIT = 400;

/**
 * A stack overflow could strike between taking a message and handling it, so it must never come.
 */
const DEEPEST = 200;

/** The caller's side of one worker, from its start to its end. */
export class Connection {
  readonly #launch: Launch;
  readonly #threads: Threads;
  readonly #channel: Channel;
  readonly #monitor: Monitor;
  readonly #handles = new Handles(this);
  #lastId = 0;
  #call: Call | undefined;
  /** The invocation of the callback that is running, or 0. */
  #invocation = 0;
  #crash: Failure | undefined;
  #ending: { readonly why: string; readonly fault?: Failure } | undefined;

  constructor(launch: Launch) {
    this.#launch = launch;
    this.#threads = launchThreads(launch);
    this.#channel = this.#threads.channel;
    this.#monitor = new Monitor(this.#threads);
  }

  get isUsable(): boolean {
    return this.#ending === undefined;
  }

  /**
   * Waits for the module to load. A failure ends the worker, so that the next call loads afresh.
   */
  load(purpose: string): void {
    try {
      this.request(Request.Load, MODULE, purpose);
    } catch (error) {
      throw this.#ending ? error : this.#abort(error, 'its module failed to load');
    }
  }

  request(type: Request, target: number, key: string, value?: unknown): unknown {
    stayLast();
    const call = this.#begin(key);
    try {
      if (call.depth > DEEPEST) throw faults.recursionError(key, DEEPEST);
      this.#send([type, call.id, this.#invocation, target, key], value, 'arguments', call);
      this.#awaitReply(call, type);
      return this.#unpack(call);
    } finally {
      this.#call = call.outer;
    }
  }

  /** Waits for the end of a worker that is no longer usable. */
  awaitEnd(): void {
    this.#awaitExit(Infinity);
  }

  /**
   * Has the worker release its handles and end. Throws what goes wrong, or has not been told yet.
   */
  close(why: string): void {
    if (this.#ending) return this.awaitEnd();
    const closeTimeout = closeTimeoutOf(this.#launch);
    const call = this.#begin('Symbol.dispose');
    this.#ending = { why };
    this.#askToEnd(call.id, true, closeTimeout);
    this.awaitEnd();
    this.#call = call.outer;

    const exit = this.#monitor.exit as Exit;
    if (this.#crash) throw faults.deathError(call.key, false, this.#crash.error);
    if (call.reply) return void this.#unpack(call);
    if (exit.wasTerminated) throw faults.unresponsiveError(closeTimeout);
    throw faults.deathError(call.key, this.#hasStarted(call), faults.causeOfExit(exit));
  }

  /** The error for using what belonged to this worker. */
  refusal(action: string): Error {
    const { why, fault } = this.#ending ?? {};
    const message = `Cannot ${action}: its worker has ended, because ${why}.`;
    return closedError(message, fault && { cause: fault.error });
  }

  #begin(key: string): Call {
    const id = ++this.#lastId;
    const outer = this.#call;
    return (this.#call = {
      id,
      key,
      outer,
      depth: outer ? outer.depth + 1 : 0,
      reply: undefined,
      callbacks: undefined,
      thrown: undefined,
    });
  }

  #send(tape: Tape, value: unknown, root: string, call: Call): void {
    encode(tape, value, root, (object) => {
      if (typeof object !== 'function') return this.#handles.idOf(object);
      const callbacks = (call.callbacks ??= []);
      return -(callbacks.indexOf(object as Callback) + 1 || callbacks.push(object as Callback));
    });
    this.#channel.send(tape);
  }

  #awaitReply(call: Call, type: Request): void {
    const { bell } = this.#channel;
    const { url, timeout, startTimeout } = this.#launch;
    const isRelease = type === Request.Release;
    const budget = isRelease
      ? closeTimeoutOf(this.#launch)
      : type === Request.Load
        ? startTimeout
        : timeout;
    let deadline = now() + budget;
    let beats = isRelease ? this.#beats : 0;
    for (;;) {
      const { rings } = bell;
      // Read before the messages, so that a reply sent just before the exit is not missed.
      const { exit } = this.#monitor;
      const hadMessage = this.#receive();
      if (this.#ending)
        throw this.#ending.fault?.error ?? this.refusal(`finish "${plain(call.key)}"`);
      if (call.reply) return;

      if (this.#crash || (exit && !hadMessage)) {
        const cause = exit && !this.#crash ? faults.causeOfExit(exit) : this.#crash?.error;
        throw this.#abort(faults.deathError(call.key, this.#hasStarted(call), cause), 'it died');
      }
      const left = deadline - now();
      if (left <= 0 && isRelease && beats !== this.#beats) {
        // A worker that responds bounds each wait of a release itself, and can name what is stuck.
        beats = this.#beats;
        deadline += budget;
      } else if (left <= 0 && !exit) {
        const error =
          type === Request.Load
            ? faults.loadTimeoutError(call.key, url, budget)
            : faults.callTimeoutError(call.key, budget, this.#hasStarted(call));
        throw this.#abort(error, `"${plain(call.key)}" timed out`);
      }
      if (!hadMessage) bell.wait(rings, left);
    }
  }

  get #beats(): number {
    return Atomics.load(this.#channel.words, Word.Heartbeat);
  }

  #hasStarted({ id }: Call): boolean {
    return ((Atomics.load(this.#channel.words, Word.Started) - id) | 0) >= 0;
  }

  /**
   * Deals with one message, after the output that came before it. Returns whether there was one.
   */
  #receive(): boolean {
    const tape = this.#channel.receive();
    this.#monitor.flush();
    if (!tape) return false;
    const type = tape[0] as Reply;
    let call = this.#call;
    while (call && call.id !== tape[1]) call = call.outer;
    if (type === Reply.Crashed) this.#crash = { error: this.#decode(tape) };
    else if (call && type !== Reply.Callback) call.reply = tape;
    else if (call && this.isUsable) this.#invoke(call, tape);
    return true;
  }

  #decode(tape: Tape): unknown {
    return decode(tape, REPLY_HEAD, this.#handles.resolve);
  }

  #unpack({ reply, thrown }: Call): unknown {
    const tape = reply as Tape;
    const type = tape[0] as Reply;
    if (type === Reply.Returned) return this.#decode(tape);
    if (type === Reply.IsMethod) return METHOD;
    if (type === Reply.Rethrew) throw thrown?.get(tape[2] as number);
    // oxlint-disable-next-line typescript/unbound-method
    throw joinStacks(this.#decode(tape), this.request);
  }

  #invoke(call: Call, tape: Tape): void {
    const [, , invocation, index] = tape as [Reply, number, number, number];
    const callback = call.callbacks?.[index] as Callback;
    const outer = this.#invocation;
    let failure = Request.CallbackThrew;
    this.#invocation = invocation;
    try {
      const result = callback(...(this.#decode(tape) as unknown[]));
      if (isThenable(result)) {
        failure = Request.CallbackMisused;
        result.then(undefined, (error) =>
          console.error('[tenure] An async callback failed too:', error),
        );
        throw faults.asyncCallbackError(call.key);
      }
      this.#send([Request.CallbackReturned, invocation, 0, MODULE, ''], result, 'result', call);
    } catch (error) {
      (call.thrown ??= new Map()).set(invocation, error);
      const answer = [failure, invocation, 0, MODULE, ''];
      encodeThrown(answer, error);
      this.#channel.send(answer);
    } finally {
      this.#invocation = outer;
    }
  }

  /**
   * Ends the worker over a fault. Whatever of its end outlasts a short wait, the next call awaits.
   */
  #abort(error: unknown, why: string): unknown {
    this.#ending = { why, fault: { error } };
    this.#monitor.giveUpOnStart();
    this.#askToEnd(++this.#lastId, false, RESPOND_WITHIN);
    this.#awaitExit(now() + FAULT_WAIT);
    return error;
  }

  #askToEnd(id: number, isAwaited: boolean, first: number): void {
    const beats = this.#beats;
    this.#channel.send([Request.End, id, this.#invocation, MODULE, '', isAwaited]);
    const between = closeTimeoutOf(this.#launch);
    this.#threads.supervisorPort.postMessage({ first, between, beats } satisfies Ultimatum);
  }

  #awaitExit(deadline: number): void {
    const { bell } = this.#channel;
    while (now() < deadline) {
      const { rings } = bell;
      const { exit } = this.#monitor;
      if (this.#receive()) continue;
      if (exit) return;
      bell.wait(rings, deadline - now());
    }
  }
}
