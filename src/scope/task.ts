import type { Thrown } from '../errors/thrown.js';
import {
  cancel,
  expectCancellation,
  fail,
  noticeIfDropped,
  Promised,
  runTask,
  type Ending,
  type Job,
  type Lifetime,
} from '../kernel/index.js';
import { aliasAsyncDispose } from '../symbols.js';
import type { Stop } from '../time/timer.js';
import type { Resource, ScopeOf, Task, TaskOptions } from './types.js';

/** A `Task`. Not a native promise, because it must know whether anybody awaits it. */
export class SpawnedTask<T> implements Task<T> {
  /** That of the present try. */
  #job!: Job<T>;
  #ending: Ending<T> | undefined;
  /** Exists once somebody awaits the task. */
  #awaited: Promised<T> | undefined;
  /** Takes back a failure that was handed to the scope. */
  #takeBack: Stop | undefined;
  /** What `cancel` was given. It holds for later tries too. */
  #reason: Thrown | undefined;

  constructor(
    owner: Lifetime,
    work: Resource<T>,
    scopeOf: ScopeOf,
    options: TaskOptions | undefined,
  ) {
    const { name: label = work, grace, signal, timeout, retry } = options ?? {};
    runTask(
      owner,
      { label, work, scopeOf, role: 'needed', grace, signal, timeout, retry },
      {
        expectsAwaiter: true,
        givesResult: true,
        willStart: (job) => this.#willStart(job, grace),
        answer: (ending, task) => this.#ended(ending, task),
      },
    );
  }

  #willStart(job: Job<T>, grace: number | undefined): void {
    this.#job = job;
    if (grace !== undefined) expectCancellation(job.lifetime);
    if (this.#reason) cancel(job.lifetime, this.#reason.error);
    this.#awaited?.willStart(job);
  }

  get [Symbol.toStringTag](): string {
    return 'Task';
  }

  // oxlint-disable-next-line unicorn/no-thenable
  then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    return this.#result().then(onValue, onError);
  }

  catch<B = never>(onError?: ((error: unknown) => B | PromiseLike<B>) | null): Promise<T | B> {
    return this.#result().catch(onError);
  }

  finally(onSettled?: (() => void) | null): Promise<T> {
    return this.#result().finally(onSettled);
  }

  cancel(reason?: unknown): void {
    this.#reason ??= { error: reason };
    cancel(this.#job.lifetime, reason);
  }

  declare [Symbol.asyncDispose]: () => Promise<void>;

  async disposeAsync(): Promise<void> {
    const isOursToThrow = !this.#awaited;
    this.cancel();
    try {
      await this.#result();
    } catch (error) {
      if (isOursToThrow && this.#ending?.status === 'failed') throw error;
    }
  }

  #result(): Promise<T> {
    if (!this.#awaited) {
      this.#awaited = new Promised();
      this.#takeBack?.();
      if (this.#ending) this.#awaited.settle(this.#ending);
      else this.#job.traceTo(this.#awaited.resolve);
    }
    return this.#awaited.promise;
  }

  #ended(ending: Ending<T>, task: Lifetime): void {
    const owner = task.parent as Lifetime;
    this.#ending = ending;
    if (!this.#awaited) {
      if (ending.status === 'failed') this.#takeBack = fail(owner, ending, task);
      else if (ending.status === 'cancelled') noticeIfDropped(task, true);
      return;
    }
    // An awaiter that passes on a cancellation which was meant loses nothing either.
    if (ending.status === 'cancelled' && task.expectsCancellation) expectCancellation(owner);
    this.#awaited.answer(ending, task);
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}
