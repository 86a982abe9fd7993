import { isObject } from '../../errors/checks.js';
import { classOf } from '../../errors/text.js';
import type { Linked } from '../../list.js';
import { asyncMethodOf, syncMethodOf } from '../../symbols.js';
import type { Outcome } from '../../types.js';
import { tracking } from '../explain/origins.js';
import { noticeIfUnwritten } from '../explain/unwritten.js';
import { registry } from './holds.js';

type Style = 'asyncDispose' | 'dispose' | 'adopt' | 'defer' | 'onExit';
type Callback = (this: unknown, argument?: unknown) => unknown;

/** What a cleanup needs of whatever runs it. */
export interface Releaser {
  outcome(): Outcome;
  /** Begins to close a lifetime with that outcome, and takes its errors. */
  include(lifetime: object): void;
  hasLeaseOn(value: object): boolean;
  /** Takes an error that no close waits for. */
  report(error: unknown): void;
}

/** One entry of a lifetime's stack. It holds its value from when it is made until it runs. */
export class Cleanup implements Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
  readonly value: unknown;
  /** Of an `onExit`: who is to hear when it runs. */
  declare watchers?: Set<{ exitRan(): void }>;
  #style: Style;
  readonly #callback: Callback;

  constructor(style: Style, callback: (argument: never) => unknown, value?: unknown) {
    this.#style = style;
    this.#callback = callback as Callback;
    this.value = value;
    if (isObject(value)) registry().count(value, 1);
    tracking.log?.note(this);
  }

  /** The cleanup that disposes a value, if it is disposable. */
  static disposing(value: unknown): Cleanup | undefined {
    if (!isObject(value)) return undefined;
    const asyncMethod = asyncMethodOf(value);
    const method = asyncMethod ?? syncMethodOf(value);
    if (typeof method !== 'function') return undefined;
    const style = method === asyncMethod ? 'asyncDispose' : 'dispose';
    return new Cleanup(style, method as Callback, value);
  }

  /** Whether it calls its value's own dispose method. */
  get isDisposal(): boolean {
    return this.#style === 'asyncDispose' || this.#style === 'dispose';
  }

  get name(): string {
    return (this.isDisposal ? undefined : this.#callback.name) || classOf(this.value) || 'cleanup';
  }

  /** Whether it is an `onExit` that has yet to see an outcome. */
  get isOnExit(): boolean {
    return this.#style === 'onExit';
  }

  isLeaseOn?(value: object): boolean;

  /** Told that it is now on the stack of another lifetime. */
  movedTo?(heir: object): void;

  /** Returns what the close must wait for. */
  run(releaser: Releaser): unknown {
    const callback = this.#callback;
    const { value } = this;
    // A pool may hand the same object to another resource from inside this very call.
    if (isObject(value) && registry().count(value, -1) > 0 && this.isDisposal) {
      // A borrower has passed to `use` what its lender is to release.
      if (registry().shared.has(value) && releaser.hasLeaseOn(value)) return undefined;
    }
    switch (this.#style) {
      case 'asyncDispose':
        noticeIfUnwritten(value as object, callback);
        return callback.call(value);
      case 'dispose':
        return disposeNow(releaser, callback, value);
      case 'adopt':
        return callback(value);
      case 'defer':
        return callback();
      case 'onExit':
        this.#style = 'defer';
        this.watchers?.forEach((watcher) => watcher.exitRan());
        return callback(releaser.outcome());
    }
  }
}

/** The language does not wait for what `Symbol.dispose` returns, but its error must not be lost. */
async function disposeNow(releaser: Releaser, method: Callback, value: unknown): Promise<void> {
  const result = method.call(value);
  if (result instanceof Promise) result.catch((error: unknown) => releaser.report(error));
}
