import { CancelledError } from '../errors/classes.js';
import { plain, shorten } from '../errors/text.js';
import { cancel } from './cancel.js';
import { Job, Promised, type Client, type Ending } from './job.js';
import { Lifetime, type Failure, type Label } from './lifetime.js';
import { report } from './report.js';
import { asyncDispose } from '../symbols.js';
import type { Resource, Task } from './types.js';

/** The client of forgotten work. */
export const REPORTER: Client<unknown> = {
  answer(ending, lifetime) {
    if (ending.status === 'failed') report(lifetime, ending.error);
  },
};

/** Runs a task whose ending is the caller's to deal with. */
export function runTask<T>(parent: Lifetime, label: Label, work: Resource<T>): Promise<Ending<T>> {
  return new Promise((answer) => {
    new Job(new Lifetime('task', label, parent).join(), { answer }).start(work);
  });
}

/** A `Task`. Not a native promise, because it must know whether anybody awaits it. */
export class SpawnedTask<T> implements Task<T> {
  readonly #lifetime: Lifetime;
  readonly #job: Job<T>;
  #ending: Ending<T> | undefined;
  /** Exists once somebody awaits the task. */
  #awaited: Promised<T> | undefined;
  /** Takes back a failure that was handed to the scope. */
  #reclaim: (() => void) | undefined;

  constructor(lifetime: Lifetime, work: Resource<T>, timeout: number | undefined) {
    this.#lifetime = lifetime;
    this.#job = new Job(lifetime, { answer: (ending) => this.#ended(ending) });
    this.#job.start(work, timeout);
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
    cancel(this.#lifetime, reason);
  }

  async [asyncDispose](): Promise<void> {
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
      this.#reclaim?.();
      if (this.#ending) this.#awaited.answer(this.#ending);
      else this.#job.traceTo(this.#awaited);
    }
    return this.#awaited.promise;
  }

  #ended(ending: Ending<T>): void {
    this.#ending = ending;
    if (this.#awaited) this.#awaited.answer(ending);
    else if (ending.status === 'failed') this.#escalate(ending);
  }

  /** Fails the scope, or if that is an open resource, its owner in turn. */
  #escalate(failure: Failure): void {
    const task = this.#lifetime;
    let scope = task.parent as Lifetime;
    const affected = [];
    while (scope.kind === 'resource' && scope.place === 'stack' && !scope.disposed) {
      affected.push(scope);
      scope = scope.parent as Lifetime;
    }

    const supervisor = scope.disposed ? undefined : scope.supervisor;
    if (scope.phase === 'closed') return report(task, failure.error);
    if (!supervisor) {
      scope.addFailure(failure);
      const { failures } = scope;
      this.#reclaim = () => failures?.delete(failure);
      affected.push(scope);
    }
    const message = `${plain(shorten(task.path))} failed, so its scope was cancelled.`;
    const reason = new CancelledError(message, { cause: failure.error });
    // First, so that an abort listener finds the lazy or service already knowing.
    supervisor?.taskFailed(failure.error, task);
    for (const lifetime of affected) cancel(lifetime, reason);
  }
}
