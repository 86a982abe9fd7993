import { setImmediate } from 'node:timers';
import { checkFunction, isThenable } from '../../errors/checks.js';
import { DeadlockError } from '../../errors/classes.js';
import { combine } from '../../errors/combine.js';
import { plain } from '../../errors/text.js';
import type { Channel } from '../wire/channel.js';
import { encode, encodeThrown } from '../wire/encode.js';
import {
  METHOD,
  MODULE,
  Reply,
  Request,
  REQUEST_HEAD,
  Word,
  type Tape,
  type WorkerData,
} from '../wire/protocol.js';
import { Call } from './call.js';
import { Callbacks, type Requests } from './callbacks.js';
import { beatDuring } from './heartbeat.js';
import { Holdings } from './holdings.js';
import { Module } from './module.js';
import { Pump, type Receiver } from './pump.js';
import { Kept, Store } from './store.js';

/** Answers the caller's requests. */
export class Server implements Receiver, Requests {
  readonly #channel: Channel;
  readonly #pump: Pump;
  readonly #module: Module;
  readonly #holdings: Holdings;
  readonly #store: Store;
  readonly #callbacks: Callbacks;
  /** Oldest first. There are several only when callbacks call the bridge. */
  readonly #calls: Call[] = [];
  /** Exists once the worker is ending: what has gone wrong since. */
  #endErrors: unknown[] | undefined;

  constructor(channel: Channel, { url, port, closeTimeout }: WorkerData) {
    // An unawaited task that fails inside a resource has no caller, like an uncaught error.
    this.#holdings = new Holdings(closeTimeout, (error) => this.crash(error));
    this.#channel = channel;
    this.#module = new Module(url);
    this.#store = new Store(this.#holdings);
    this.#callbacks = new Callbacks(channel, this.#store, this);
    this.#pump = new Pump(channel, port, this);
    this.#pump.resume();
  }

  /** As opposed to being between calls, or running a callback. */
  get isCallerWaiting(): boolean {
    return this.#endErrors !== undefined || this.hasCallFrom(this.#callbacks.newest);
  }

  hasCallFrom(invocation: number): boolean {
    for (const call of this.#calls) if (call.parent >= invocation) return true;
    return false;
  }

  serveOne(): void {
    this.#pump.deliverOne();
  }

  fail(call: Call, error: unknown): void {
    if (call.controller) call.controller.abort(error);
    else if (!call.isOver) this.#settle(call, false, error);
  }

  receive(tape: Tape): void {
    if (this.#endErrors) return;
    const type = tape[0] as Request;
    const id = tape[1] as number;
    if (type >= Request.CallbackReturned) return this.#callbacks.ended(tape);
    Atomics.store(this.#channel.words, Word.Started, id);
    if (type === Request.End) return void this.#end(tape[REQUEST_HEAD] ? id : undefined);

    const call = new Call(type, id, tape[2] as number, tape[4] as string);
    this.#calls.push(call);
    try {
      const result = this.#perform(call, tape[3] as number, this.#callbacks.decode(call, tape));
      if (!isThenable(result)) return this.#settle(call, true, result);
      Promise.resolve(result).then(
        (value) => this.#settle(call, true, value),
        (error: unknown) => this.#settle(call, false, error),
      );
    } catch (error) {
      this.#settle(call, false, error);
    }
  }

  #perform(call: Call, target: number, value: unknown): unknown {
    const { type, key } = call;
    if (type === Request.Load) return this.#module.load();
    if (type === Request.Release) {
      const holding = (call.closing = this.#store.remove(target));
      return holding && beatDuring(this.#channel.words, () => this.#holdings.release(holding));
    }

    const kept = (call.target = target === MODULE ? undefined : this.#store.get(target));
    const holder = kept ? (kept.value as Record<string, unknown>) : this.#module.holderOf(key);
    if (type === Request.Set) return void (holder[key] = value);
    const member = holder[key];
    if (type === Request.Get) return typeof member === 'function' ? METHOD : member;

    if (typeof member !== 'function') checkFunction(`"${plain(key)}"`, member);
    const invoke = (args: unknown[]): unknown =>
      Reflect.apply(member as () => unknown, holder, args);
    if (type === Request.Call) return invoke(value as unknown[]);
    const { signal } = (call.controller = new AbortController());
    return this.#store.acquire(key, (scope) => invoke([scope, ...(value as unknown[])]), signal);
  }

  #settle(call: Call, isOk: boolean, result: unknown): void {
    if (call.isOver) {
      // It was given up on, and has settled after all.
      const { thrown, controller } = call;
      const isKnown = thrown?.has(result) || (controller && result === controller.signal.reason);
      if (isOk) this.#discard(call, result);
      else if (!isKnown) this.#holdings.report(result, call.key);
      return;
    }
    call.isOver = true;
    if (call.deferred) void this.#answerAfterCallbacks(call, isOk, result);
    else this.#answer(call, isOk, result);
  }

  async #answerAfterCallbacks(call: Call, isOk: boolean, result: unknown): Promise<void> {
    const checks = await Promise.allSettled(
      (call.deferred ?? []).map((each) => each.checkReceived()),
    );
    const errors = checks.flatMap((check) =>
      check.status === 'rejected' ? [check.reason as unknown] : [],
    );
    if (errors.length === 0) return this.#answer(call, isOk, result);
    if (isOk) this.#discard(call, result);
    this.#answer(call, false, combine(isOk ? errors : [...errors, result]));
  }

  #answer(call: Call, isOk: boolean, result: unknown): void {
    if (this.#endErrors) return;
    const taken: Kept[] = [];
    try {
      if (!isOk) throw result;
      const tape: Tape = [result === METHOD ? Reply.IsMethod : Reply.Returned, call.id, 0, 0];
      if (result !== METHOD) this.#encodeResult(tape, call, result, taken);
      this.#channel.send(tape);
    } catch (error) {
      this.#store.discard(taken);
      const invocation = call.thrown?.get(error);
      if (invocation) this.#channel.send([Reply.Rethrew, call.id, invocation, 0]);
      else this.#sendThrown(Reply.Threw, call.id, error);
    }
    this.#calls.splice(this.#calls.lastIndexOf(call), 1);
    if (call.loans) this.#store.endLoans(call.loans);
    this.#pump.resume();
  }

  #encodeResult(tape: Tape, call: Call, result: unknown, taken: Kept[]): void {
    const store = this.#store;
    const isProperty = call.type === Request.Get;
    encode(tape, result, isProperty ? call.key : 'result', (value) => {
      if (value instanceof Kept) return value.reference;
      if (value === call.target?.value) return call.target.reference;
      const kept = isProperty
        ? store.lend(value, call.target?.loans ?? store.moduleLoans)
        : store.keep(value, call.key, taken);
      return kept?.reference;
    });
  }

  /** Releases the disposables in a result that will never reach the caller. */
  #discard(call: Call, result: unknown): void {
    const taken = result instanceof Kept ? [result] : [];
    try {
      this.#encodeResult([], call, result, taken);
    } catch {
      // Nobody needs the value, so it does not matter that it could not have crossed.
    }
    this.#store.discard(taken);
  }

  #sendThrown(type: Reply, id: number, error: unknown): void {
    const tape: Tape = [type, id, 0, 0];
    encodeThrown(tape, error);
    this.#channel.send(tape);
  }

  /** Nothing is left that could settle what the caller waits for. */
  loopIsEmpty(): void {
    // Node asks again only if the loop has had something to do since.
    setImmediate(() => {});
    // A nested call may be waiting for a callback that was held back.
    if (!this.#endErrors && this.#callbacks.sendNext()) return this.#pump.resume();
    const call = this.#endErrors ? undefined : this.#calls.at(-1);
    const deadlock = (what: string): Error =>
      new DeadlockError(
        `${plain(what)} can never finish: it waits for a promise that nothing can settle, since ` +
          "the worker's event loop is empty.",
      );
    if (call && !call.closing && !call.controller?.signal.aborted) {
      const what = call.type === Request.Load ? 'Loading the module' : `"${call.key}"`;
      this.fail(call, deadlock(what));
    } else {
      this.#holdings.giveUp(call?.closing, deadlock);
    }
  }

  crash(error: unknown): void {
    if (this.#endErrors) return void this.#endErrors.push(error);
    this.#sendThrown(Reply.Crashed, 0, error);
    void this.#end(undefined);
  }

  /** Releases every handle and exits. The errors go to request `id`, or else to the console. */
  async #end(id: number | undefined): Promise<void> {
    const errors: unknown[] = (this.#endErrors = []);
    for (const call of this.#calls) {
      call.isOver = true;
      call.controller?.abort();
    }
    this.#pump.resume();
    await beatDuring(this.#channel.words, async () => {
      await this.#holdings.release().catch((error: unknown) => errors.push(error));
      // Node tells of an unhandled rejection only between turns of the event loop.
      await new Promise((resolve) => setImmediate(resolve));
    });
    if (id === undefined) for (const error of errors) this.#holdings.report(error);
    else if (errors.length > 0) this.#sendThrown(Reply.Threw, id, combine(errors));
    else this.#channel.send([Reply.Returned, id, 0, 0, undefined]);
    process.exit();
  }
}
