import { setImmediate } from 'node:timers';
import { isThenable } from '../../errors/checks.js';
import { DeadlockError } from '../../errors/classes.js';
import { combine } from '../../errors/combine.js';
import { advise } from '../../errors/console.js';
import { plain } from '../../errors/text.js';
import type { Channel } from '../wire/channel.js';
import { encode, encodeThrown } from '../wire/encode.js';
import { Reply, Request, Word, type WorkerData } from '../wire/protocol.js';
import type { Reader } from '../wire/reader.js';
import { Writer } from '../wire/writer.js';
import { Call } from './call.js';
import { Callbacks, reportIfLate } from './callbacks.js';
import { beatDuring, OWN_CLOCK } from './clock.js';
import type { Holdings } from './holdings.js';
import { checkDeferred, unawaitedError } from './invocation.js';
import { loadHoldings } from './load-holdings.js';
import { Module } from './module.js';
import { operate } from './operations.js';
import { encodeProperty } from './properties.js';
import { Pump } from './pump.js';
import { Giving } from './referrers.js';
import { Store } from './store.js';
import { Vigil } from './vigil.js';

/** Answers the caller's requests. */
export class Server {
  readonly #channel: Channel;
  readonly #pump: Pump;
  readonly #module: Module;
  readonly #closeTimeout: number;
  #loaded: Holdings | undefined;
  readonly #store: Store;
  readonly #callbacks: Callbacks;
  readonly #vigil = new Vigil();
  /** Oldest first. There are several only when callbacks call the bridge. */
  readonly #calls: Call[] = [];
  /** Exists once the worker is ending: what has gone wrong since. */
  #endErrors: unknown[] | undefined;

  constructor(channel: Channel, { url, port, closeTimeout }: WorkerData) {
    this.#closeTimeout = closeTimeout;
    this.#channel = channel;
    this.#module = new Module(url);
    this.#store = new Store(() => this.#holdings);
    this.#callbacks = new Callbacks(channel, this.#store, this);
    this.#pump = new Pump(channel, port, this);
    this.#pump.resume();
  }

  get #holdings(): Holdings {
    // An unawaited task that fails inside a resource has no caller, like an uncaught error.
    const onCrash = (error: unknown): void => this.crash(error);
    return (this.#loaded ??= new (loadHoldings())(this.#closeTimeout, onCrash, OWN_CLOCK));
  }

  /** As opposed to being between calls, or running a callback. */
  get isCallerWaiting(): boolean {
    return this.#endErrors !== undefined || this.hasCallFrom(this.#callbacks.newest);
  }

  /** Whether a call made by this invocation, or by a later one, is pending. */
  hasCallFrom(invocation: number): boolean {
    for (const call of this.#calls) if (call.parent >= invocation) return true;
    return false;
  }

  /** Blocks until a message comes, and serves it. */
  serveOne(): void {
    this.#pump.deliverOne();
  }

  fail(call: Call, error: unknown): void {
    if (call.controller) call.controller.abort(error);
    else if (!call.isOver) this.#settle(call, false, error);
  }

  receive(message: Reader): void {
    if (this.#endErrors) return;
    const type = message.number<Request>();
    const id = message.number();
    if (type >= Request.CallbackReturned) return this.#callbacks.ended(type, id, message);
    Atomics.store(this.#channel.words, Word.Started, id);
    if (type === Request.End) return void this.#end(message.leaf(message.unit()) ? id : undefined);

    const parent = message.number();
    const target = message.number();
    const call = new Call(type, id, parent, message.list() as string[]);
    this.#calls.push(call);
    try {
      const result = this.#perform(call, target, this.#callbacks.decode(call, message));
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
    const { type } = call;
    if (type === Request.Load) return this.#module.load();
    if (type === Request.Forget) return this.#store.discard(target);
    if (type !== Request.Release) return operate(call, target, value, this.#module, this.#store);
    const holding = (call.closing = this.#store.remove(target));
    return holding && beatDuring(this.#channel.words, () => this.#holdings.release(holding));
  }

  #settle(call: Call, isOk: boolean, result: unknown): void {
    if (call.isOver) {
      // It was given up on, and has settled after all.
      const { thrown, controller } = call;
      const isKnown = thrown?.has(result) || (controller && result === controller.signal.reason);
      if (isOk) this.#discard(call, result);
      else if (!isKnown) this.#holdings.report(result, call.label);
      return;
    }
    call.isOver = true;
    if (call.deferred) void this.#answerAfterCallbacks(call, isOk, result);
    else this.#answer(call, isOk, result);
  }

  async #answerAfterCallbacks(call: Call, isOk: boolean, result: unknown): Promise<void> {
    const failure = await checkDeferred(call, isOk ? { value: result } : { error: result });
    if (!failure) return this.#answer(call, isOk, result);
    if (isOk) this.#discard(call, result);
    this.#answer(call, false, failure.error);
  }

  #answer(call: Call, isOk: boolean, result: unknown): void {
    if (this.#endErrors) return;
    try {
      if (isOk) this.#sendResult(call, result);
      else this.#sendFailure(call, result);
    } catch (error) {
      this.#sendFailure(call, error);
    }
    call.isAnswered = true;
    if (this.#calls.at(-1) === call) this.#calls.pop();
    else this.#calls.splice(this.#calls.indexOf(call), 1);
    if (call.loans) this.#store.endLoans(call.loans);
    this.#vigil.end();
    this.#pump.resume();
  }

  #sendResult(call: Call, result: unknown): void {
    const channel = this.#channel;
    if (call.type === Request.Get) {
      const begin = (): Writer => channel.begin(Reply.Returned, call.id);
      return channel.send(encodeProperty(begin, call, result, this.#store));
    }
    const giving = new Giving(this.#store, call);
    try {
      const message = channel.begin(Reply.Returned, call.id);
      encode(message, result, 'result', giving, channel);
      // Only the module knows whether it looked at what it got.
      if (call.hasIgnoredPromise) advise(call.label, unawaitedError(call, []).message);
      channel.send(message);
    } catch (error) {
      giving.undo();
      // That promise cannot cross, and is in the result if the module took it for a value.
      throw call.hasIgnoredPromise ? unawaitedError(call, [error]) : error;
    }
  }

  #sendFailure(call: Call, error: unknown): void {
    const invocation = call.thrown?.get(error);
    if (invocation) this.#sendLeniently(Reply.Rethrew, call.id, invocation);
    else this.#sendLeniently(Reply.Threw, call.id, error);
  }

  /** Releases the disposables in a result that will never reach the caller. */
  #discard(call: Call, result: unknown): void {
    if (call.type === Request.Get) return;
    const giving = new Giving(this.#store, call);
    try {
      encode(new Writer(), result, 'result', giving);
    } catch {
      // Nobody needs the value, so it does not matter that it could not have crossed.
    }
    giving.undo();
  }

  #sendLeniently(type: Reply, id: number, value: unknown): void {
    this.#channel.send(encodeThrown(() => this.#channel.begin(type, id), value));
  }

  /** Nothing keeps the thread alive, though the caller waits. */
  loopIsEmpty(): void {
    // Node asks again only if the loop has had something to do since.
    setImmediate(() => {});
    // A nested call may be waiting for a callback that was held back.
    if (!this.#endErrors && this.#callbacks.sendNext()) return this.#pump.resume();
    if (!this.#vigil.isHopeless()) return;
    const call = this.#endErrors ? undefined : this.#calls.at(-1);
    const deadlock = (what: string): Error =>
      new DeadlockError(
        `${plain(what)} can never finish: it waits for a promise that nothing can settle, since ` +
          "the worker's event loop is empty.",
      );
    if (call && !call.closing && !call.controller?.signal.aborted) {
      const what = call.type === Request.Load ? 'Loading the module' : `"${call.label}"`;
      this.fail(call, deadlock(what));
    } else {
      this.#holdings.giveUp(call?.closing, deadlock);
    }
  }

  crash(error: unknown): void {
    if (reportIfLate(error)) return;
    if (this.#endErrors) return void this.#endErrors.push(error);
    this.#sendLeniently(Reply.Crashed, 0, error);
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
      // Node tells of an unhandled rejection only between turns of the event loop.
      if (!this.#loaded) await nextTurn();
      await this.#loaded?.release().catch((error: unknown) => errors.push(error));
      if (this.#loaded) await nextTurn();
    });
    if (id === undefined) for (const error of errors) this.#holdings.report(error);
    else if (errors.length > 0) this.#sendLeniently(Reply.Threw, id, combine(errors));
    else this.#sendLeniently(Reply.Returned, id, undefined);
    process.exit();
  }
}

function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
