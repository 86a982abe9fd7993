import { setImmediate, setInterval } from 'node:timers';
import { checkFunction, isThenable } from '../../errors/checks.js';
import { closedError, DeadlockError } from '../../errors/classes.js';
import { combine } from '../../errors/combine.js';
import { list, plain } from '../../errors/text.js';
import { UNREF_CLOCK } from '../../node/clock.js';
import { closeAsync } from '../../scope/close.js';
import { Lifetime } from '../../scope/lifetime.js';
import { report } from '../../scope/report.js';
import { stuckIn } from '../../scope/stuck.js';
import type { Channel } from '../wire/channel.js';
import { decode } from '../wire/decode.js';
import { encode, encodeThrown } from '../wire/encode.js';
import type { Reference } from '../wire/format.js';
import {
  MODULE,
  Reply,
  Request,
  REQUEST_HEAD,
  Word,
  type Tape,
  type WorkerData,
} from '../wire/protocol.js';
import { Call, Invocation } from './call.js';
import { Module } from './module.js';
import { Pump, type Receiver } from './pump.js';
import { Kept, Store } from './store.js';

const HEARTBEAT_EVERY = 50;
const METHOD = Symbol('method');

/** Answers the caller's requests. */
export class Server implements Receiver {
  readonly #channel: Channel;
  readonly #pump: Pump;
  readonly #module: Module;
  readonly #store: Store;
  /** Oldest first. There are several only when callbacks call the bridge. */
  readonly #calls: Call[] = [];
  readonly #invocations: Invocation[] = [];
  #lastInvocation = 0;
  #isEnding = false;

  constructor(channel: Channel, { url, port, closeTimeout }: WorkerData) {
    const root = new Lifetime('scope', 'bridge').configure({ closeTimeout, clock: UNREF_CLOCK });
    // An unawaited task that fails inside a resource has no caller, like an uncaught error.
    root.supervisor = { state: 'open', taskFailed: (error) => this.crash(error) };
    this.#channel = channel;
    this.#module = new Module(url);
    this.#store = new Store(root);
    this.#pump = new Pump(channel, port, this);
    this.#pump.resume();
  }

  /** As opposed to being between calls, or running a callback. */
  get isCallerWaiting(): boolean {
    return this.#isEnding || this.#hasCallFrom(this.#invocations.at(-1)?.id ?? 0);
  }

  /** Whether a call made by this invocation, or by a later one, is pending. */
  #hasCallFrom(invocation: number): boolean {
    for (const call of this.#calls) if (call.parent >= invocation) return true;
    return false;
  }

  receive(tape: Tape): void {
    if (this.#isEnding) return;
    const type = tape[0] as Request;
    const id = tape[1] as number;
    if (type === Request.CallbackReturned || type === Request.CallbackThrew) {
      return this.#callbackEnded(id, type === Request.CallbackThrew, tape);
    }
    Atomics.store(this.#channel.words, Word.Started, id);
    if (type === Request.End) return void this.#end(tape[REQUEST_HEAD] ? id : undefined);

    const call = new Call(type, id, tape[2] as number, tape[4] as string);
    this.#calls.push(call);
    try {
      const result = this.#perform(call, tape[3] as number, this.#decode(call, tape));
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
      call.closing = this.#store.remove(target);
      return call.closing && closeAsync(call.closing);
    }

    const kept = target === MODULE ? undefined : this.#store.get(target);
    const holder = kept ? (kept.value as Record<string, unknown>) : this.#module.holderOf(key);
    if (type === Request.Set) return void (holder[key] = value);
    const member = holder[key];
    if (type === Request.Get) {
      call.lendsTo = kept?.loans ?? [];
      return typeof member === 'function' ? METHOD : member;
    }

    if (typeof member !== 'function') checkFunction(`"${plain(key)}"`, member);
    const invoke = (args: unknown[]): unknown =>
      Reflect.apply(member as () => unknown, holder, args);
    if (type === Request.Call) return invoke(value as unknown[]);
    const { signal } = (call.controller = new AbortController());
    return this.#store.acquire(key, (scope) => invoke([scope, ...(value as unknown[])]), signal);
  }

  #settle(call: Call, isOk: boolean, result: unknown): void {
    if (call.isOver) {
      // It was given up as deadlocked, and a later call has set it going again.
      if (!isOk) report(new Lifetime('task', call.key, this.#store.root), result);
      else if (!this.#isEnding) this.#discard(call, result);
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
    if (this.#isEnding) return;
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
    encode(tape, result, call.lendsTo ? call.key : 'result', (value) => {
      if (value instanceof Kept) return value.reference;
      const kept = call.lendsTo
        ? store.lend(value, call.lendsTo)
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

  #decode(call: Call, tape: Tape): unknown {
    return decode(tape, REQUEST_HEAD, (reference: Reference) =>
      reference > 0
        ? this.#store.get(reference).value
        : (...args: unknown[]) => this.#callBack(call, -reference - 1, args),
    );
  }

  /** Runs a callback on the caller's thread, and serves the calls that it makes meanwhile. */
  #callBack(call: Call, index: number, args: unknown[]): unknown {
    const tooLate = (): Error =>
      closedError(`A callback of "${plain(call.key)}" was called after that call had ended.`);
    if (call.isOver || this.#isEnding) throw tooLate();
    const invocation = new Invocation(++this.#lastInvocation, call);
    const tape: Tape = [Reply.Callback, call.id, invocation.id, index];
    const lend = (value: object): Reference | undefined =>
      this.#store.lend(value, (call.loans ??= []))?.reference;
    encode(tape, args, 'callback arguments', lend);
    this.#channel.send(tape);
    this.#invocations.push(invocation);

    while (!invocation.outcome) {
      if (this.#isEnding) throw tooLate();
      if (this.#hasCallFrom(invocation.id)) return invocation.defer();
      this.#pump.deliverOne();
    }
    return invocation.result();
  }

  #callbackEnded(id: number, hasThrown: boolean, tape: Tape): void {
    const index = this.#invocations.findLastIndex((invocation) => invocation.id === id);
    const [invocation] = this.#invocations.splice(index, 1) as [Invocation];
    try {
      const value = this.#decode(invocation.call, tape);
      invocation.settle(hasThrown ? { error: value } : { value });
    } catch (error) {
      invocation.settle({ error });
    }
  }

  /** Nothing is left that could settle what the caller waits for. */
  loopIsEmpty(): void {
    // Node asks again only if the loop has had something to do since.
    setImmediate(() => {});
    const call = this.#isEnding ? undefined : this.#calls.at(-1);
    const deadlock = (what: string): Error =>
      new DeadlockError(
        `${plain(what)} can never finish: it waits for a promise that nothing can settle, since ` +
          "the worker's event loop is empty.",
      );
    if (call && !call.controller && !call.closing) {
      const what = call.type === Request.Load ? 'Loading the module' : `"${call.key}"`;
      this.#settle(call, false, deadlock(what));
    } else if (call?.controller?.signal.aborted === false) {
      call.controller.abort(deadlock(`"${call.key}"`));
    } else {
      const stuck = stuckIn(call?.closing ?? this.#store.root).find(({ waiter }) => waiter);
      stuck?.waiter?.closing?.giveUp((paths) => deadlock(list(paths)));
    }
  }

  crash(error: unknown): void {
    if (this.#isEnding) return report(this.#store.root, error);
    this.#sendThrown(Reply.Crashed, 0, error);
    void this.#end(undefined);
  }

  /** Releases every handle and exits. The errors go to request `id`, or else to the console. */
  async #end(id: number | undefined): Promise<void> {
    const { root } = this.#store;
    this.#isEnding = true;
    const beat = (): void => void Atomics.add(this.#channel.words, Word.Heartbeat, 1);
    beat();
    setInterval(beat, HEARTBEAT_EVERY).unref();
    for (const call of this.#calls) call.controller?.abort();
    this.#pump.resume();
    try {
      await closeAsync(root);
      if (id !== undefined) this.#channel.send([Reply.Returned, id, 0, 0, undefined]);
    } catch (error) {
      if (id === undefined) report(root, error);
      else this.#sendThrown(Reply.Threw, id, error);
    }
    process.exit();
  }
}
