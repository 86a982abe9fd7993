import {
  checkDuration,
  checkFunction,
  checkName,
  checkOptions,
  checkPolicy,
  checkSignal,
  isThenable,
  mismatch,
} from '../errors/checks.js';
import { lazyIn, type AsyncLazy, type LazyOptions } from '../lazy/lazy.js';
import { signalOf, waitFor, type SignalOptions } from '../time/signal.js';
import { acquire } from './acquire.js';
import { cancel, follow, signalFor } from './cancel.js';
import { Cleanup, disposalOf, notDisposable } from './cleanup.js';
import { close, closeAsync } from './close.js';
import { Job, Promised } from './job.js';
import { Lifetime } from './lifetime.js';
import { move } from './move.js';
import { refusal, refuseTask, releaseLate } from './ownership.js';
import { drawTree, snapshot } from './snapshot.js';
import { aliasAsyncDispose, inspect, lifetimeKey } from '../symbols.js';
import { REPORTER, SpawnedTask } from './task.js';
import type {
  AcquireOptions,
  Awaitable,
  Outcome,
  Resource,
  ScopeOptions,
  ScopeSnapshot,
  Task,
  TaskOptions,
} from './types.js';

const SCOPE_CHECKS = {
  name: checkName,
  signal: checkSignal,
  onError: checkFunction,
  closeTimeout: checkDuration,
};
const TASK_CHECKS = { name: checkName, timeout: checkDuration };
const ACQUIRE_CHECKS = { ...TASK_CHECKS, signal: checkSignal, retry: checkPolicy };

/**
 * Owns resources, cleanups, tasks and child scopes, and ends them all when it closes. A drop-in for
 * `AsyncDisposableStack`.
 *
 * @remarks
 * Closing aborts `signal`, waits for the work in flight, closes the children, and then runs the
 * cleanups one at a time, newest first.
 *
 * @example
 * ```ts
 * await using scope = new Scope({ name: 'import' });
 * const db = await scope.acquire(database);
 * scope.forget(() => db.query('analyze'), { name: 'statistics' });
 * ```
 */
export class Scope implements AsyncDisposable {
  #lifetime: Lifetime;

  /** Opens a scope that belongs to the caller, who must close it. */
  constructor(options?: ScopeOptions) {
    this.#lifetime = options instanceof Lifetime ? options : open(options);
  }

  /**
   * Runs `body` in a new scope and closes it afterwards. Unlike `await using`, it tells `onExit`
   * whether the body threw, and throws a task's failure rather than the cancellation it caused.
   */
  static run<T>(body: (scope: Scope) => Awaitable<T>, options?: ScopeOptions): Promise<T> {
    checkFunction('body', body);
    const result = new Promised<T>();
    new Job(open(options), result).start(body).traceTo(result);
    return result.promise;
  }

  /** Whether the scope has begun to close, or was moved. */
  get disposed(): boolean {
    return this.#lifetime.disposed;
  }

  /** Aborts when the scope is cancelled or begins to close. */
  get signal(): AbortSignal {
    return signalFor(this.#lifetime);
  }

  /** Disposes `value` when the scope closes. A closed scope disposes it now, and throws. */
  use<T extends AsyncDisposable | Disposable | null | undefined>(value: T): T {
    const cleanup = disposalOf(value);
    if (cleanup) {
      this.#register(cleanup);
    } else {
      this.#checkOpen('use a value');
      if (value !== null && value !== undefined) throw notDisposable(value);
    }
    return value;
  }

  /** Calls `dispose(value)` when the scope closes. A closed scope calls it now, and throws. */
  adopt<T>(value: T, dispose: (value: T) => unknown): T {
    this.#checkCallback('dispose', dispose);
    this.#register(new Cleanup('adopt', dispose, value));
    return value;
  }

  /** Calls `cleanup` when the scope closes. A closed scope calls it now, and throws. */
  defer(cleanup: () => unknown): void {
    this.#checkCallback('cleanup', cleanup);
    this.#register(new Cleanup('defer', cleanup));
  }

  /**
   * Like `defer`, with the outcome. That is `ok` only if the `Scope.run` body or task returned,
   * `commit()` was called, or the owning lazy or host was stopped cleanly, and nothing has failed
   * since. A resource sees its owner's outcome.
   */
  onExit(cleanup: (outcome: Outcome) => unknown): void {
    this.#checkCallback('cleanup', cleanup);
    this.#register(new Cleanup('onExit', cleanup));
  }

  /** Marks the scope as succeeded. Call it last in an `await using` block, which cannot tell. */
  commit(): void {
    this.#checkOpen('commit');
    this.#lifetime.committed = true;
  }

  /**
   * Hands everything the scope owns, its signal included, to a new scope. This one ends up closed.
   */
  move(): Scope {
    this.#checkOpen('move');
    const heir = move(this.#lifetime);
    this.#lifetime = new Lifetime('scope', heir.name).configure(heir.settings);
    close(this.#lifetime, () => {});
    return scopeOf(heir);
  }

  /**
   * Opens a resource, to be released before everything that was open by the time it finished. If
   * the opening fails, is cancelled or times out, what it registered so far is released.
   */
  acquire<T>(resource: Resource<T>, options?: AcquireOptions): Promise<T> {
    checkFunction('resource', resource);
    checkOptions(options, ACQUIRE_CHECKS);
    const result = new Promised<T>();
    acquire(this.#lifetime, options?.name ?? resource, resource, options, result);
    return result.promise;
  }

  /** Makes a lazy that this scope owns. It takes its place in the order when it opens. */
  lazy<T>(resource: Resource<T>, options?: LazyOptions): AsyncLazy<T> {
    this.#checkOpen('add a lazy');
    return lazyIn(this.#lifetime, resource, options);
  }

  /** Opens a scope that is cancelled with this one, and closed by it unless it closes first. */
  child(options?: ScopeOptions): Scope {
    this.#checkOpen('open a child');
    return scopeOf(open(options, this.#lifetime));
  }

  /**
   * Starts work that the scope needs. If it fails while nobody awaits it, the scope is cancelled
   * and its close throws the error.
   */
  spawn<T>(work: (scope: Scope) => Awaitable<T>, options?: TaskOptions): Task<T> {
    checkFunction('work', work);
    checkOptions(options, TASK_CHECKS);
    this.#checkOpen('spawn a task');
    const task = new Lifetime('task', options?.name ?? work, this.#lifetime);
    return new SpawnedTask(task.join(), work, options?.timeout);
  }

  /**
   * Starts best-effort work. A failure goes to `onError`, and the scope goes on. The close cancels
   * the work and waits for it; work that comes too late for that is reported and not started.
   */
  forget(work: ((scope: Scope) => unknown) | PromiseLike<unknown>, options?: TaskOptions): void {
    const isFunction = typeof work === 'function';
    if (!isFunction && !isThenable(work)) throw mismatch('work', 'a function or a promise', work);
    checkOptions(options, TASK_CHECKS);
    const owner = this.#lifetime;
    const task = new Lifetime('task', options?.name ?? (isFunction ? work : 'task'), owner);
    if (owner.phase === 'open' || owner.phase === 'draining') {
      task.join();
    } else {
      refuseTask(owner, task);
      // A promise is already under way, and may yet fail.
      if (isFunction) return;
    }
    new Job(task, REPORTER).start(isFunction ? work : () => work, options?.timeout);
  }

  /**
   * Waits, cancelling nothing, until the scope and its children have no tasks. The background tasks
   * of open resources do not count. A task that awaits this on its own parent waits on itself.
   */
  idle(options?: SignalOptions): Promise<void> {
    return whenIdle(this.#lifetime, signalOf(options));
  }

  /** Aborts `signal`, and those of the tasks, children and openings. Open resources stay live. */
  cancel(reason?: unknown): void {
    cancel(this.#lifetime, reason);
  }

  /** What the scope owns right now. `console.log(scope)` draws the same as a tree. */
  inspect(): ScopeSnapshot {
    return snapshot(this.#lifetime);
  }

  /**
   * Closes the scope. Every cleanup runs; one error is thrown as it is, several as a
   * `SuppressedError` chain. A second call waits for the first, and throws nothing.
   */
  disposeAsync(): Promise<void> {
    return closeAsync(this.#lifetime);
  }

  /** The same as `disposeAsync`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** `'Scope'`. */
  get [Symbol.toStringTag](): string {
    return 'Scope';
  }

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#lifetime;
  }

  /** @internal */
  [inspect](): string {
    return drawTree(this.inspect());
  }

  #checkOpen(action: string): void {
    if (this.#lifetime.disposed) throw refusal(this.#lifetime, action);
  }

  /** As on `AsyncDisposableStack`, being closed is the first thing that can be wrong. */
  #checkCallback(what: string, callback: unknown): void {
    if (typeof callback === 'function') return;
    this.#checkOpen('add a cleanup');
    checkFunction(what, callback);
  }

  #register(cleanup: Cleanup): void {
    const lifetime = this.#lifetime;
    if (!lifetime.disposed) return cleanup.pushOnto(lifetime);
    releaseLate(lifetime, cleanup);
    throw refusal(lifetime, 'add a cleanup, so it was run at once');
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
  }
}

/** The public face of a lifetime. */
export function scopeOf(lifetime: Lifetime): Scope {
  return new Scope(lifetime);
}

function open(options: ScopeOptions | undefined, parent?: Lifetime): Lifetime {
  checkOptions(options, SCOPE_CHECKS);
  const lifetime = new Lifetime('scope', options?.name ?? 'scope', parent);
  if (parent) lifetime.join();
  if (options) lifetime.configure(options);
  if (options?.signal) follow(lifetime, options.signal);
  return lifetime;
}

async function whenIdle(lifetime: Lifetime, signal: AbortSignal | undefined): Promise<void> {
  signal?.throwIfAborted();
  while (lifetime.busy > 0) {
    await waitFor((wake) => {
      const waiters = (lifetime.idleWaiters ??= new Set()).add(wake);
      return () => waiters.delete(wake);
    }, signal);
  }
}
