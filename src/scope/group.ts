// The one mechanism behind `all`, `any`, `map`, `forEach` and `mapStream`.

import { checkFunction } from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
import { printablePath } from '../errors/text.js';
import {
  addTask,
  asCancellation,
  cancelled,
  CancelListener,
  close,
  expectCancellation,
  Failure,
  giveUpOn,
  handOn,
  isEchoOf,
  openLifetime,
  report,
  runTask,
  type Client,
  type Ending,
  type Job,
  type Lifetime,
} from '../kernel/index.js';
import type { Items } from './iterate.js';
import { waitAWhile } from './patience.js';
import type { Scope } from './scope.js';
import { Source, type Sink } from './source.js';
import type { GroupOptions, Resource, ScopeOf } from './types.js';

/** What a group is to run. */
export interface Plan<Item> {
  readonly owner: Lifetime;
  readonly method: 'all' | 'any' | 'map' | 'forEach' | 'mapStream';
  readonly items: Items<Item>;
  readonly work: ((scope: Scope, item: Item, index: number) => unknown) | undefined;
  readonly scopeOf: ScopeOf;
  /** Hears what the items add up to. */
  readonly client: Client<unknown>;
}

export function asWork(item: unknown, index: number): Resource<unknown> {
  checkFunction(`works[${index}]`, item);
  return item as Resource<unknown>;
}

/** The client of one item's task. Closures in its place make `map` about a tenth slower. */
class Member<Item> implements Client<unknown> {
  readonly #group: Group<Item>;
  readonly #index: number;

  constructor(group: Group<Item>, index: number) {
    this.#group = group;
    this.#index = index;
  }

  get givesResult(): boolean {
    return this.#group.plan.method !== 'forEach';
  }

  willStart(job: Job<unknown>): void {
    this.#group.starting?.(job);
  }

  willClose(outcome: Ending, task: Lifetime): void {
    this.#group.ended(outcome, task);
  }

  answer(ending: Ending, task: Lifetime): void {
    this.#group.answered(this.#index, ending, task);
  }

  gone(late: Failure | undefined, task: Lifetime): void {
    this.#group.gone(late, task);
  }
}

/** A lifetime whose members are the items' tasks. A subclass says what their endings add up to. */
export abstract class Group<Item> implements Sink<Item> {
  readonly lifetime: Lifetime;
  protected readonly failures: Failure[] = [];
  protected state: 'open' | 'stopping' | 'settled' = 'open';
  /** Whether to pull nothing for now. */
  protected isPaused = false;
  readonly plan: Plan<Item>;
  protected readonly options: GroupOptions;
  readonly #source: Source<Item>;
  /** How many tasks have not answered yet, the one that closes the input included. */
  #pending = 0;
  #inputFailure: Failure | undefined;
  /** Why some item has no result, if that is no failure. */
  #cancellation: Ending<never> | undefined;

  constructor(plan: Plan<Item>, { name, concurrency, grace, timeout, retry }: GroupOptions = {}) {
    this.lifetime = openLifetime('task', name ?? plan.method, plan.owner);
    this.plan = plan;
    this.options = { concurrency, grace, timeout, retry };
    this.#source = new Source(plan.items, this);
  }

  /** Told that a try at an item is about to run. */
  starting?(job: Job<unknown>): void;
  /** Told that an item's function has ended. Its cleanups can take any time. */
  ended(outcome: Ending, _task: Lifetime): void {
    const mayBeRetried = outcome.status === 'failed' && this.options.retry;
    if (outcome.status !== 'returned' && !mayBeRetried) this.abort(outcome);
  }

  protected abstract heard(index: number, ending: Ending, task: Lifetime): void;
  /** The ending of a group in which nothing failed or was cancelled. */
  protected abstract completed(): Ending;

  run(): void {
    // oxlint-disable-next-line no-new -- The lifetime holds it.
    new CancelListener(this.lifetime, (reason) => {
      if (this.#source.hasMore) this.#cancellation ??= cancelled(reason);
      this.stop();
      // Not from inside the cancellation, which may itself come from inside `advance`.
      void Promise.resolve().then(() => this.advance());
    });
    this.advance();
  }

  /** Starts as many items as may run, or settles if nothing is left to do. */
  advance(): void {
    const source = this.#source;
    const { concurrency = Infinity } = this.options;
    while (source.state === 'ready' && this.slotsTaken < concurrency && !this.isPaused)
      source.pull();
    if (this.slotsTaken > 0 || source.state !== 'done' || this.state === 'settled') return;
    const { failures } = this;
    this.settle(
      failures.length > 0 ? Failure.all(failures) : (this.#cancellation ?? this.completed()),
    );
  }

  protected get slotsTaken(): number {
    return this.#pending;
  }

  pulled(): void {
    this.advance();
  }

  take(item: Item, index: number): void {
    const { work, scopeOf } = this.plan;
    const { grace, timeout, retry } = this.options;
    // A pull cannot be taken back, so an item that comes after a cancellation counts as begun.
    const isInGrace = this.state === 'stopping' && grace && this.failures.length === 0;
    if (this.state !== 'open' && !isInGrace) return this.drop(item);
    let label;
    try {
      label = work ?? asWork(item, index);
    } catch (error) {
      return this.sourceFailed(error);
    }
    const run = work ? (scope: Scope) => work(scope, item, index) : (item as Resource<unknown>);
    this.#pending++;
    runTask(
      this.lifetime,
      { label, work: run, scopeOf, role: 'needed', grace, signal: undefined, timeout, retry },
      new Member(this, index),
    );
  }

  /** Tells of an item that came too late. */
  protected drop(item: Item): void {
    if (this.#source.isStream) return;
    const message = `${printablePath(this.lifetime)} had ended when its input gave one more item, so that was not handled.`;
    report(this.lifetime, Object.assign(new CancelledError(message), { item }));
  }

  sourceFailed(error: unknown, isOfPull = false): void {
    const { cancellation, serial } = this.lifetime;
    if (cancellation && isEchoOf(cancellation.reason, error, serial)) return;
    if (isOfPull && asCancellation(this.lifetime, error)) return;
    // The error of a stream's close is that of its pending pull too.
    if (this.#inputFailure && this.#inputFailure.error === error) return;
    // Like that of a cleanup, this failure is never consumed.
    const failure = (this.#inputFailure = Failure.of(error, undefined, true));
    if (this.state === 'settled') return handOn(this.lifetime, failure);
    this.failures.push(failure);
    this.abort(failure);
  }

  answered(index: number, ending: Ending, task: Lifetime): void {
    this.#pending--;
    if (this.state === 'settled')
      return this.failedLate(ending.status === 'failed' ? ending : undefined, task);
    if (ending.status === 'failed') this.failures.push(ending);
    else if (ending.status === 'cancelled') this.#cancellation ??= ending;
    this.heard(index, ending, task);
    this.advance();
  }

  gone(late: Failure | undefined, task: Lifetime): void {
    if (late && this.state !== 'settled') this.failures.push(late);
    else this.failedLate(late, task);
    this.#closeIfEmpty();
  }

  /** Takes what an item failed with after the group had settled. */
  protected failedLate(failure: Failure | undefined, task: Lifetime): void {
    if (failure) handOn(task, failure);
  }

  /** Gives up on the other items, since the group can no longer have a result. */
  protected abort(outcome: Ending): void {
    if (outcome.status !== 'failed' && this.lifetime.cancellation) return;
    const message = `${printablePath(this.lifetime)} lost an item, so the others were cancelled.`;
    const options = outcome.status === 'failed' ? { cause: outcome.error } : undefined;
    giveUpOn(this.lifetime, new CancelledError(message, options));
  }

  /** Starts nothing more, and closes the input. */
  protected stop(): void {
    if (this.state !== 'open') return;
    this.state = 'stopping';
    const closeInput = this.#source.stop();
    if (!closeInput) return;
    if (typeof closeInput !== 'function') return this.#letOwnerWait(closeInput);
    const client: Client<unknown> = {
      answer: (ending) => {
        this.#pending--;
        if (ending.status === 'failed') this.sourceFailed(ending.error);
        this.advance();
      },
      gone: () => this.#closeIfEmpty(),
    };
    this.#pending++;
    addTask(this.lifetime, 'input', client, 'cleanup').start(closeInput, undefined);
  }

  /** Only the owner's close waits for such an input. */
  #letOwnerWait(closing: Promise<void>): void {
    const over = waitAWhile(this.lifetime, closing);
    const client: Client<void> = { answer: () => over.resolve(), gone: () => this.#closeIfEmpty() };
    addTask(this.lifetime, 'input', client, 'needed').start(() => over.promise, undefined);
  }

  /** Answers now. The owner's close still waits for any loser, or any item past its timeout. */
  protected settle(ending: Ending): void {
    this.state = 'settled';
    if (ending.status === 'cancelled' && this.options.grace !== undefined)
      expectCancellation(this.plan.owner);
    this.plan.client.answer(ending, this.lifetime);
    this.#closeIfEmpty();
  }

  /** Not sooner, or a `closeTimeout` would be counted while the owner is still open. */
  #closeIfEmpty(): void {
    const { lifetime } = this;
    if (this.state !== 'settled' || lifetime.members) return;
    close(lifetime, undefined, (late) => late && handOn(lifetime, late));
  }
}
