import { isThenable } from '../../errors/checks.js';
import { closedError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import type { Thrown } from '../../errors/thrown.js';
import { now } from '../wire/bell.js';
import type { Channel } from '../wire/channel.js';
import { decode } from '../wire/decode.js';
import { encode, encodeThrown } from '../wire/encode.js';
import { joinStacks } from '../wire/errors.js';
import { labelOf, MODULE, Reply, Request, Word, type Path } from '../wire/protocol.js';
import type { Reader } from '../wire/reader.js';
import { Call } from './call.js';
import { stayLast } from './exit.js';
import * as faults from './faults.js';
import { Handles } from './handles.js';
import type { Launch } from './settings.js';
import { Thread, type Exit } from './thread.js';

type Callback = (...args: unknown[]) => unknown;

/** After a fault, how long a worker has to show that it responds, and the caller waits for its end. */
const RESPOND_WITHIN = 200;
const FAULT_WAIT = 400;

/** A stack overflow could strike between taking a message and handling it, so it must never come. */
const DEEPEST = 200;

/** The caller's side of one worker, from its start to its end. */
export class Connection {
  readonly #launch: Launch;
  readonly #thread: Thread;
  readonly #channel: Channel;
  readonly #handles = new Handles(this);
  #lastId = 0;
  #call: Call | undefined;
  /** The invocation of the callback that is running, or 0. */
  #invocation = 0;
  #lastInvocation = 0;
  /** The loading of the module, until a call has waited for it. */
  #loading: Call | undefined;
  #crash: Thrown | undefined;
  #ending: { readonly why: string; readonly fault?: Thrown } | undefined;

  constructor(launch: Launch) {
    this.#launch = launch;
    this.#thread = new Thread(launch);
    this.#channel = this.#thread.channel;
    this.#loading = this.#begin([]);
    this.#send(Request.Load, this.#loading, MODULE, ['import']);
  }

  get isUsable(): boolean {
    return this.#ending === undefined;
  }

  get hasEnded(): boolean {
    return this.#thread.look() !== undefined && this.#thread.isGone;
  }

  request(type: Request, target: number, path: Path, value?: unknown): unknown {
    stayLast();
    if (this.#loading) this.#awaitLoad(this.#loading, labelOf(path));
    const call = this.#begin(path);
    try {
      if (call.depth > DEEPEST) throw faults.recursionError(call.label, DEEPEST);
      this.#send(type, call, target, path, value);
      this.#awaitReply(call, type, call.label);
      return this.#unpack(call);
    } finally {
      this.#call = call.outer;
    }
  }

  /** A failure ends the worker, so that the next call loads afresh. */
  #awaitLoad(loading: Call, purpose: string): void {
    this.#loading = undefined;
    try {
      this.#awaitReply(loading, Request.Load, purpose);
      this.#thread.deliverEvents();
      this.#unpack(loading);
    } catch (error) {
      throw this.#ending ? error : this.#abort(error, 'its module failed to load');
    } finally {
      this.#call = undefined;
    }
  }

  /** Has the worker release its handles and end. Throws what goes wrong, or has not been told yet. */
  close(why: string): void {
    if (this.#ending) return this.awaitEnd();
    const { closeTimeout } = this.#launch;
    const call = this.#begin(['Symbol.dispose']);
    this.#ending = { why };
    this.#askToEnd(call.id, true, closeTimeout);
    this.awaitEnd();
    this.#call = call.outer;

    const exit = this.#thread.exit as Exit;
    if (this.#crash) throw faults.deathError(call.label, false, this.#crash.error);
    if (this.#loading?.outcome) this.#unpack(this.#loading);
    if (call.outcome) return void this.#unpack(call);
    if (exit.wasTerminated) throw faults.unresponsiveError(closeTimeout, this.#hasStarted(call));
    throw faults.deathError(call.label, this.#hasStarted(call), exit.cause);
  }

  /** The error for using what belonged to this worker. */
  refusal(action: string): Error {
    const { why, fault } = this.#ending ?? {};
    const message = `Cannot ${action}: its worker has ended, because ${why}.`;
    return closedError(message, fault && { cause: fault.error });
  }

  #begin(path: Path): Call {
    return (this.#call = new Call(++this.#lastId, path, this.#call, this.#handles));
  }

  #send(type: Request, call: Call, target: number, path: Path, value?: unknown): void {
    const message = this.#channel.begin(type, call.id);
    message.number(this.#invocation);
    message.number(target);
    message.list(path);
    encode(message, value, type === Request.Set ? 'value' : 'arguments', call, this.#channel);
    this.#channel.send(message);
  }

  #awaitReply(call: Call, type: Request, label: string): void {
    const { bell } = this.#channel;
    const { timeout, startTimeout, closeTimeout } = this.#launch;
    const isRelease = type === Request.Release;
    const budget = isRelease ? closeTimeout : type === Request.Load ? startTimeout : timeout;
    const start = now();
    for (;;) {
      const { rings } = bell;
      const { exit } = this.#thread;
      const hadMessage = this.#receive();
      if (this.#ending) throw this.#ending.fault?.error ?? this.refusal(`finish "${plain(label)}"`);
      if (call.outcome) return;

      if (this.#crash || (exit && !hadMessage)) {
        const cause = this.#crash ? this.#crash.error : exit?.cause;
        throw this.#abort(faults.deathError(label, this.#hasStarted(call), cause), 'it died');
      }
      // A worker that responds bounds each wait of a release itself, and can name what is stuck.
      const left = Math.max(start, isRelease ? this.#thread.lastBeat + budget : 0) + budget - now();
      if (left <= 0 && !this.#thread.look()) {
        const error =
          type === Request.Load
            ? faults.loadTimeoutError(label, this.#launch)
            : faults.callTimeoutError(label, budget, this.#hasStarted(call), this.#launch);
        throw this.#abort(error, `"${plain(label)}" timed out`);
      }
      if (!hadMessage) this.#thread.wait(rings, left);
    }
  }

  #hasStarted({ id }: Call): boolean {
    return ((this.#thread.read(Word.Started) - id) | 0) >= 0;
  }

  /** Deals with one message, after the output that came before it. Returns whether there was one. */
  #receive(): boolean {
    const { hasMessage } = this.#channel;
    this.#thread.flush();
    const message = hasMessage && this.#channel.receive();
    if (!message) return hasMessage;
    const type = message.number<Reply>();
    const id = message.number();
    let call = this.#call;
    while (call && call.id !== id) call = call.outer;
    if (type === Reply.Crashed) {
      this.#crash = { error: decode(message, this.#handles) };
    } else if (type === Reply.Callback) {
      const invocation = ++this.#lastInvocation;
      if (call && this.isUsable) this.#invoke(call, invocation, message);
    } else if (call) {
      call.settle(type, message);
    }
    return true;
  }

  #unpack({ outcome, isErrorCopy }: Call): unknown {
    if (!outcome || 'value' in outcome) return outcome?.value;
    // oxlint-disable-next-line typescript/unbound-method
    throw isErrorCopy ? joinStacks(outcome.error, this.request) : outcome.error;
  }

  #invoke(call: Call, invocation: number, request: Reader): void {
    const channel = this.#channel;
    const callback = call.lent(request.number()) as Callback;
    const outer = this.#invocation;
    let failure = Request.CallbackThrew;
    this.#invocation = invocation;
    try {
      const result = Reflect.apply(callback, call.read(request), call.read(request) as unknown[]);
      if (isThenable(result)) {
        failure = Request.CallbackMisused;
        result.then(undefined, (error) =>
          console.error('[tenure] An async callback failed too:', error),
        );
        throw faults.asyncCallbackError(call.label);
      }
      const answer = channel.begin(Request.CallbackReturned, invocation);
      encode(answer, result, 'result', call, channel);
      channel.send(answer);
    } catch (error) {
      (call.thrown ??= new Map()).set(invocation, error);
      channel.send(encodeThrown(() => channel.begin(failure, invocation), error));
    } finally {
      this.#invocation = outer;
    }
  }

  /** Ends the worker over a fault. Whatever of its end outlasts a short wait, the next call awaits. */
  #abort(error: unknown, why: string): unknown {
    this.#ending = { why, fault: { error } };
    this.#askToEnd(++this.#lastId, false, RESPOND_WITHIN);
    this.awaitEnd(now() + FAULT_WAIT);
    return error;
  }

  #askToEnd(id: number, isAwaited: boolean, first: number): void {
    // As in a release, a synchronous cleanup may outlast the limit of one wait.
    this.#thread.terminateIfSilent(first, 2 * this.#launch.closeTimeout);
    const message = this.#channel.begin(Request.End, id);
    message.primitive(isAwaited);
    this.#channel.send(message);
  }

  /** Waits for the end of a worker that is no longer usable. */
  awaitEnd(deadline = Infinity): void {
    const { bell } = this.#channel;
    while (now() < deadline) {
      const { rings } = bell;
      if (this.#receive()) continue;
      if (this.#thread.isGone) return;
      this.#thread.wait(rings, deadline - now());
    }
  }
}
