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
import {
  acquire,
  cancel,
  Cleanup,
  close,
  closeAsync,
  decide,
  DONE,
  fail,
  Failure,
  isEchoOf,
  lifetimeKey,
  lifetimeOf,
  move,
  openLifetime,
  printAsTree,
  Promised,
  refusal,
  register,
  signalFor,
  snapshot,
  TaskJob,
  whenIdle,
  type Lifetime,
} from '../kernel/index.js';
// oxlint-disable-next-line import/no-cycle -- scope.lazy gives a lazy, and a lazy gives scopes.
import { AsyncLazy, type LazyOptions } from '../lease/lazy.js';
import { aliasAsyncDispose } from '../symbols.js';
import { signalOf, type SignalOptions } from '../time/signal.js';
import type { Awaitable, Outcome, ScopeSnapshot } from '../types.js';
import { forget } from './forget.js';
import { runGroup } from './groups.js';
import type { Items } from './iterate.js';
import { CancelAction } from './on-cancel.js';
import { MapOutlet } from './stream/map-stream.js';
import { TaskProducer } from './stream/producer.js';
import { Stream } from './stream/scoped-stream.js';
import { SpawnedTask } from './task.js';
import type {
  AcquireOptions,
  ForEachOptions,
  GroupOptions,
  MapStreamOptions,
  Resource,
  RunOptions,
  ScopedStream,
  ScopeOptions,
  Task,
  TaskOptions,
} from './types.js';

const SCOPE_CHECKS = {
  name: checkName,
  signal: checkSignal,
  onError: checkFunction,
  closeTimeout: checkDuration,
  isCancellation: checkFunction,
};
const RUN_CHECKS = { ...SCOPE_CHECKS, timeout: checkDuration };
const JOB_CHECKS = { name: checkName, timeout: checkDuration, signal: checkSignal };
const STREAM_CHECKS = { ...JOB_CHECKS, grace: checkDuration };
const TASK_CHECKS = { ...STREAM_CHECKS, retry: checkPolicy };
const ACQUIRE_CHECKS = { ...JOB_CHECKS, retry: checkPolicy };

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
  #hasUsedNothing = false;

  /** Opens a scope that belongs to the caller, who must close it. */
  constructor(options?: ScopeOptions);
  /** @internal */
  constructor(options: undefined, key: typeof lifetimeKey, lifetime: Lifetime);
  constructor(options?: ScopeOptions, key?: symbol, lifetime?: Lifetime) {
    this.#lifetime = key === lifetimeKey ? (lifetime as Lifetime) : open(options, SCOPE_CHECKS);
  }

  /**
   * Runs `body` in a new scope and closes it afterwards. Unlike `await using`, it tells `onExit`
   * whether the body threw, and throws a task's failure rather than the cancellation it caused.
   */
  static run<T>(body: (scope: Scope) => Awaitable<T>, options?: RunOptions): Promise<T> {
    checkFunction('body', body);
    const result = new Promised<T>();
    const lifetime = open(options, RUN_CHECKS);
    new TaskJob(lifetime, result)
      .start(body, scopeOf(lifetime), options?.timeout)
      .traceTo(result.resolve);
    return result.promise;
  }

  /** Whether the scope has begun to close, or was moved. */
  get disposed(): boolean {
    return !this.#lifetime.isOpen;
  }

  /** Aborts when the scope is cancelled or begins to close. */
  get signal(): AbortSignal {
    return signalFor(this.#lifetime);
  }

  /** Disposes `value` when the scope closes. A closed scope disposes it now, and throws. */
  use<T extends AsyncDisposable | Disposable | null | undefined>(value: T): T {
    const cleanup = Cleanup.disposing(value);
    if (cleanup) {
      register(this.#lifetime, cleanup);
    } else {
      this.#checkOpen('use a value');
      if (value !== null && value !== undefined) {
        throw mismatch('value', 'disposable (await a promise first; adopt anything else)', value);
      }
      this.#hasUsedNothing = true;
    }
    return value;
  }

  /** Calls `dispose(value)` when the scope closes. A closed scope calls it now, and throws. */
  adopt<T>(value: T, dispose: (value: T) => unknown): T {
    this.#checkCallback('dispose', dispose);
    register(this.#lifetime, new Cleanup('adopt', dispose, value));
    return value;
  }

  /** Calls `cleanup` when the scope closes. A closed scope calls it now, and throws. */
  defer(cleanup: () => unknown): void {
    this.#checkCallback('cleanup', cleanup);
    register(this.#lifetime, new Cleanup('defer', cleanup));
  }

  /**
   * Like `defer`, with the outcome. That is `ok` only if the `Scope.run` body or task returned,
   * `commit()` was called, or the owning lazy or host was stopped cleanly, and nothing has failed
   * since. A resource sees its owner's outcome.
   */
  onExit(cleanup: (outcome: Outcome) => unknown): void {
    this.#checkCallback('cleanup', cleanup);
    register(this.#lifetime, new Cleanup('onExit', cleanup));
  }

  /** Marks the scope as succeeded. Call it last in an `await using` block, which cannot tell. */
  commit(): void {
    this.#checkOpen('commit');
    decide(this.#lifetime, DONE);
  }

  /**
   * Hands everything the scope owns, its signal included, to a new scope. This one ends up closed.
   */
  move(): Scope {
    this.#checkOpen('move');
    const heir = move(this.#lifetime);
    this.#lifetime = openLifetime('scope', heir.name, undefined, heir.settings);
    close(this.#lifetime, undefined, () => {});
    const moved = scopeOf(heir);
    moved.#hasUsedNothing = this.#hasUsedNothing;
    return moved;
  }

  /**
   * Opens a resource, to be released before everything that was open by the time it finished. If
   * the opening fails, is cancelled or times out, what it registered so far is released.
   */
  acquire<T>(resource: Resource<T>, options?: AcquireOptions): Promise<T> {
    checkFunction('resource', resource);
    checkOptions(options, ACQUIRE_CHECKS);
    const result = new Promised<T>();
    const { name: label = resource, signal, timeout, retry } = options ?? {};
    acquire(this.#lifetime, { label, work: resource, scopeOf, signal, timeout, retry }, result);
    return result.promise;
  }

  /**
   * Opens resources side by side, and leaves them open. If one fails, the others are cancelled and
   * released, and then every error is thrown. The options are for all of them, as one resource.
   *
   * @example
   * ```ts
   * const [orders, users] = await scope.acquireAll([database, database], { timeout: 5000 });
   * ```
   */
  acquireAll<const Resources extends readonly Resource<unknown>[]>(
    resources: Resources,
    options?: AcquireOptions,
  ): Promise<{ -readonly [K in keyof Resources]: Awaited<ReturnType<Resources[K]>> }>;
  acquireAll(resources: readonly Resource<unknown>[], options?: AcquireOptions): Promise<unknown> {
    if (!Array.isArray(resources)) throw mismatch('resources', 'an array', resources);
    const all = Array.from<Resource<unknown>>(resources);
    all.forEach((resource, index) => checkFunction(`resources[${index}]`, resource));
    checkOptions(options, ACQUIRE_CHECKS);
    // The rollback of this opening takes up the errors that `Promise.all` drops.
    const openAll: Resource<unknown> = (scope) =>
      Promise.all(all.map((each) => scope.acquire(each)));
    return this.acquire(openAll, { ...options, name: options?.name ?? 'acquireAll' });
  }

  /** Makes a lazy that this scope owns. It takes its place in the order when it opens. */
  lazy<T>(resource: Resource<T>, options?: LazyOptions<NoInfer<T>>): AsyncLazy<T> {
    this.#checkOpen('add a lazy');
    return new AsyncLazy(resource, options, lifetimeKey, this.#lifetime);
  }

  /** Opens a scope that is cancelled with this one, and closed by it unless it closes first. */
  child(options?: ScopeOptions): Scope {
    this.#checkOpen('open a child');
    return scopeOf(open(options, SCOPE_CHECKS, this.#lifetime));
  }

  /**
   * Starts work that the scope needs. If it fails while nobody awaits it, the scope is cancelled
   * and its close throws the error.
   */
  spawn<T>(work: (scope: Scope) => Awaitable<T>, options?: TaskOptions): Task<T> {
    checkFunction('work', work);
    checkOptions(options, TASK_CHECKS);
    this.#checkOpen('spawn a task');
    return new SpawnedTask(this.#lifetime, work, scopeOf, options);
  }

  /**
   * Starts best-effort work. A failure goes to `onError`, and the scope goes on. The close cancels
   * the work, at once or after its `grace`, and waits for it. Work that comes too late for that is
   * reported and not started.
   */
  forget(work: ((scope: Scope) => unknown) | PromiseLike<unknown>, options?: TaskOptions): void {
    if (typeof work !== 'function' && !isThenable(work))
      throw mismatch('work', 'a function or a promise', work);
    checkOptions(options, TASK_CHECKS);
    forget(this.#lifetime, work, scopeOf, options);
  }

  /**
   * Runs functions as tasks, and gives their results in order. At the first failure the rest are
   * cancelled. It settles when all have ended, and throws every error.
   *
   * @example
   * ```ts
   * const [count, name] = await scope.all([async () => 1, async () => 'one']);
   * ```
   */
  all<const Works extends readonly Resource<unknown>[]>(
    works: Works,
    options?: GroupOptions,
  ): Promise<{ -readonly [K in keyof Works]: Awaited<ReturnType<Works[K]>> }>;
  /** The same, for functions that come from an iterable. */
  all<T>(
    works: Iterable<Resource<T>> | AsyncIterable<Resource<T>>,
    options?: GroupOptions,
  ): Promise<T[]>;
  all(works: Items<Resource<unknown>>, options?: GroupOptions): Promise<unknown> {
    return runGroup(this.#lifetime, 'all', works, undefined, scopeOf, options);
  }

  /**
   * Runs functions as tasks, and gives the result of the first to succeed. The others are cancelled
   * and never commit. If all fail, it throws every error.
   *
   * @example
   * ```ts
   * const first = await scope.any([async () => 'primary', async () => 'fallback']);
   * ```
   */
  any<const Works extends readonly Resource<unknown>[]>(
    works: Works,
    options?: GroupOptions,
  ): Promise<Awaited<ReturnType<Works[number]>>>;
  /** The same, for functions that come from an iterable. */
  any<T>(
    works: Iterable<Resource<T>> | AsyncIterable<Resource<T>>,
    options?: GroupOptions,
  ): Promise<T>;
  any(works: Items<Resource<unknown>>, options?: GroupOptions): Promise<unknown> {
    return runGroup(this.#lifetime, 'any', works, undefined, scopeOf, options);
  }

  /**
   * Like `all`, with one task for each item. Items are pulled only as there is room for them.
   *
   * @example
   * ```ts
   * const urls = ['http://localhost/a', 'http://localhost/b'];
   * const pages = await scope.map(urls, ({ signal }, url) => fetch(url, { signal }), { concurrency: 10 });
   * ```
   */
  map<Item, T>(
    items: Iterable<Item> | AsyncIterable<Item>,
    work: (scope: Scope, item: Item, index: number) => Awaitable<T>,
    options?: GroupOptions,
  ): Promise<T[]> {
    return runGroup(this.#lifetime, 'map', items, work, scopeOf, options) as Promise<T[]>;
  }

  /** Like `map`, but it keeps no results, so the items may go on for ever. */
  forEach<Item>(
    items: Iterable<Item> | AsyncIterable<Item>,
    work: (scope: Scope, item: Item, index: number) => unknown,
    options?: ForEachOptions,
  ): Promise<void> {
    return runGroup(this.#lifetime, 'forEach', items, work, scopeOf, options) as Promise<void>;
  }

  /**
   * Makes a task whose result is read piece by piece. It starts at the first pull, and its scope
   * lasts until the last. It commits if the producer ends, and rolls back if it is cut short.
   *
   * @example
   * ```ts
   * const notes = scope.stream(async function* (scope) {
   *   const db = await scope.acquire(database);
   *   yield* (await db.query('select * from notes')).rows;
   * });
   * for await (const note of notes) console.log(note);
   * ```
   */
  stream<T>(
    produce: (scope: Scope) => Awaitable<Iterable<T> | AsyncIterable<T>>,
    options?: Omit<TaskOptions, 'retry'>,
  ): ScopedStream<T> {
    checkFunction('produce', produce);
    checkOptions(options, STREAM_CHECKS);
    this.#checkOpen('make a stream');
    return new Stream(new TaskProducer(this.#lifetime, produce, scopeOf, options));
  }

  /**
   * Like `map`, with the results as a stream. A result keeps its slot until it is read, so memory is
   * bounded however many items there are.
   *
   * @example
   * ```ts
   * const lengths = scope.mapStream(['a', 'bc'], async (_, text) => text.length, { concurrency: 10 });
   * for await (const length of lengths) console.log(length);
   * ```
   */
  mapStream<Item, T>(
    items: Iterable<Item> | AsyncIterable<Item>,
    work: (scope: Scope, item: Item, index: number) => Awaitable<T>,
    options: MapStreamOptions,
  ): ScopedStream<T> {
    this.#checkOpen('make a stream');
    return new Stream(
      new MapOutlet<Item, T>({ owner: this.#lifetime, items, work, scopeOf }, options),
    );
  }

  /**
   * Waits, cancelling nothing, until the scope and its children have no tasks. The background tasks
   * of open resources do not count.
   */
  idle(options?: SignalOptions): Promise<void> {
    return whenIdle(this.#lifetime, lifetimeOf(options) ?? signalOf(options));
  }

  /** Aborts `signal`, and those of the tasks, children and openings. Open resources stay live. */
  cancel(reason?: unknown): void {
    cancel(this.#lifetime, reason);
  }

  /**
   * Calls `action` once when `signal` aborts, which every close makes it do, or now if it has. This
   * is how to interrupt what takes no signal. The close waits for the action, and throws its error.
   * Dispose the result to withdraw the action.
   *
   * @example
   * ```ts
   * const server = createServer().listen(0);
   * scope.onCancel(() => server.close());
   * ```
   */
  onCancel(action: () => unknown): Disposable {
    checkFunction('action', action);
    return new CancelAction(this.#lifetime, action);
  }

  /**
   * Fails the scope from a callback, as an unawaited `spawn` would. It never throws: during the
   * close the error joins those of the close, and after it, it goes to `onError`.
   *
   * @example
   * ```ts
   * createServer().on('error', (error) => scope.fail(error));
   * ```
   */
  fail(error: unknown): void {
    const { cancellation, serial } = this.#lifetime;
    // A socket that was given the signal tells of its abort as of any other error.
    if (cancellation && isEchoOf(cancellation.reason, error, serial)) return;
    fail(this.#lifetime, Failure.of(error));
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
    const lifetime = this.#lifetime;
    // The native stack awaits once for `use(null)`, if it has nothing else to await.
    if (this.#hasUsedNothing && lifetime.isOpen && !lifetime.stack) this.defer(() => {});
    return closeAsync(lifetime);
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

  #checkOpen(action: string): void {
    if (!this.#lifetime.isOpen) throw refusal(this.#lifetime, action);
  }

  /** As on `AsyncDisposableStack`, being closed is the first thing that can be wrong. */
  #checkCallback(what: string, callback: unknown): void {
    if (typeof callback === 'function') return;
    this.#checkOpen('add a cleanup');
    checkFunction(what, callback);
  }

  static {
    aliasAsyncDispose(this.prototype, 'disposeAsync');
    printAsTree(this.prototype);
  }
}

/** The public face of a lifetime. */
export function scopeOf(lifetime: Lifetime): Scope {
  return new Scope(undefined, lifetimeKey, lifetime);
}

function open(
  options: ScopeOptions | undefined,
  checks: typeof SCOPE_CHECKS,
  parent?: Lifetime,
): Lifetime {
  if (options === undefined) return openLifetime('scope', 'scope', parent);
  checkOptions(options, checks);
  const { name = 'scope', signal, onError, isCancellation, closeTimeout } = options;
  return openLifetime('scope', name, parent, { signal, onError, isCancellation, closeTimeout });
}
