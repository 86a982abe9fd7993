// `scope.stream`: a task whose function moves the producer's items to the reader.

import { isThenable } from '../../errors/checks.js';
import { plain } from '../../errors/text.js';
import {
  addTask,
  cancelled,
  giveUpOn,
  heirOf,
  lifetimeOf,
  refusal,
  type Lifetime,
} from '../../kernel/index.js';
import { onAbort } from '../../time/signal.js';
import { checkItems, iterate, type Items } from '../iterate.js';
import { isOfClosing, type NodeStream } from '../node-streams.js';
import type { Scope } from '../scope.js';
import type { Resource, ScopeOf, TaskOptions } from '../types.js';
import { Outlet } from './outlet.js';

const TURN = /* @__PURE__ */ Promise.resolve();

/** An outlet that a user's iterable fills. A subclass says in which task `pump` runs. */
export abstract class Producer<T> extends Outlet<T> {
  /** Present once it has begun. That of a request may be of another copy of the library. */
  protected scope: Scope | undefined;
  #wake: (() => void) | undefined;

  protected resume(): void {
    this.#wake?.();
    this.#wake = undefined;
  }

  protected stop(reason: Error): void {
    if (this.lifetime) giveUpOn(this.lifetime, reason);
    else this.scope?.cancel(reason);
  }

  /** Returns only if the producer has ended of its own accord, since returning commits. */
  protected async pump(scope: Scope, produce: Resource<Items<T>>): Promise<void> {
    const { signal } = (this.scope = scope);
    this.lifetime = lifetimeOf(scope);
    signal.throwIfAborted();
    const made = produce(scope);
    // No turn may pass before a `readline` is iterated, or it drops the lines that come meanwhile.
    const items = isThenable(made) ? await made : made;
    const kind = checkItems(`What "${plain(this.name)}" returned`, items);
    const iterator = iterate(items, kind, (error) => scope.fail(error));

    let closing: Promise<unknown> | undefined;
    const close = (): void => {
      closing ??= Promise.resolve()
        .then(() => iterator.return?.())
        .catch((error: unknown) => scope.fail(error));
      this.resume();
    };
    // It can fail between two pulls.
    if (kind === 'node stream')
      (items as unknown as NodeStream).on('error', (error) => void (closing ?? scope.fail(error)));
    const unfollow = signal.aborted ? close() : onAbort(signal, close);
    const sleep = (wake: () => void): void => void (this.#wake = wake);
    try {
      for (;;) {
        if (!this.isWanted && !closing) await new Promise<void>(sleep);
        if (closing) break;
        const step = await iterator.next();
        if (step.done || closing) break;
        try {
          this.give(step.value);
        } catch (error) {
          scope.fail(error);
        }
        // A reader that keeps up has pulled again by then, and this costs less than a sleep.
        await TURN;
      }
    } catch (error) {
      if (!closing || !isOfClosing(error, items)) throw error;
    } finally {
      unfollow?.();
      await closing;
    }
    signal.throwIfAborted();
  }
}

/** A producer that runs as a task of a scope. */
export class TaskProducer<T> extends Producer<T> {
  readonly #owner: Lifetime;
  readonly #produce: Resource<Items<T>>;
  readonly #scopeOf: ScopeOf;
  readonly #options: TaskOptions;

  constructor(
    owner: Lifetime,
    produce: Resource<Items<T>>,
    scopeOf: ScopeOf,
    { name, timeout, grace, signal }: TaskOptions = {},
  ) {
    super(name ?? (produce.name || 'stream'));
    this.#owner = owner;
    this.#produce = produce;
    this.#scopeOf = scopeOf;
    this.#options = { timeout, grace, signal };
  }

  protected start(): void {
    const owner = heirOf(this.#owner);
    if (!owner.isOpen) return this.answer(cancelled(refusal(owner, 'start a stream')));
    const job = addTask(owner, this.name, this, 'needed', this.#options);
    const pump = (scope: Scope): Promise<void> => this.pump(scope, this.#produce);
    job.start(pump, this.#scopeOf(job.lifetime), this.#options.timeout);
  }
}
