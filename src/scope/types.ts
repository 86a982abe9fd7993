import type { Lifetime } from '../kernel/index.js';
import type { RetryPolicy } from '../time/backoff.js';
import type { Awaitable, ErrorHandler } from '../types.js';
import type { Scope } from './scope.js';

/**
 * Anything with a lifetime: a function that gets a scope of its own, registers its cleanup there,
 * and returns a value. A disposable that it returns is released too, unless something else holds it.
 *
 * @example
 * ```ts
 * const database: Resource<PGlite> = async (scope) => {
 *   const db = scope.use(await PGlite.create());
 *   await db.exec('create table notes (text text)'); // if this throws, db is closed
 *   return db;
 * };
 * ```
 */
export type Resource<T> = (scope: Scope) => Awaitable<T>;

/** Gives a lifetime its public face. Passed to the files that `Scope` is built on. */
export type ScopeOf = (lifetime: Lifetime) => Scope;

/** Options of a new scope. */
export interface ScopeOptions {
  /** Its name in paths, trees and messages. */
  readonly name?: string | undefined;
  /** Cancels the scope when it aborts. It does not close it. */
  readonly signal?: AbortSignal | undefined;
  /** Receives errors that have no caller. Default: the parent's handler, else `console.error`. */
  readonly onError?: ErrorHandler | undefined;
  /**
   * Recognizes a driver's own word for "cancelled". It is asked only about an error of work whose
   * signal has aborted, and never about that of a cleanup. Default: the parent's.
   */
  readonly isCancellation?: ((error: unknown) => boolean) | undefined;
  /** Milliseconds allowed for each single wait of a close. Default: the parent's, else no limit. */
  readonly closeTimeout?: number | undefined;
}

/** Options of {@link Scope.run}. */
export interface RunOptions extends ScopeOptions {
  /** Milliseconds after which the body is given up on, its scope closed, and a `TimeoutError` thrown. */
  readonly timeout?: number | undefined;
}

/** Options of {@link Scope.spawn} and {@link Scope.forget}, and but for `retry`, of {@link Scope.stream}. */
export interface TaskOptions {
  /** Its name in paths, trees and messages. Default: the function's name. */
  readonly name?: string | undefined;
  /** Milliseconds after which a try is cancelled, and fails with a `TimeoutError`. */
  readonly timeout?: number | undefined;
  /**
   * Milliseconds that the task gets to finish once its owner is cancelled or closes. If it is cut
   * then, it fails with a `TimeoutError`. With 0, it is cancelled at once, and with no notice.
   */
  readonly grace?: number | undefined;
  /** Cancels the task when it aborts, whatever its grace. */
  readonly signal?: AbortSignal | undefined;
  /**
   * When to run it again after a failure. Each try has its own scope and `timeout`, and is rolled
   * back before the next. One that has succeeded is never repeated, even if its commit then fails.
   */
  readonly retry?: RetryPolicy | undefined;
}

/** Options of {@link Scope.acquire} and {@link Scope.acquireAll}. */
export interface AcquireOptions {
  /** Its name in paths, trees and messages. Default: the function's name. */
  readonly name?: string | undefined;
  /** Gives up on the opening when it aborts. It has no effect on an open resource. */
  readonly signal?: AbortSignal | undefined;
  /** Milliseconds allowed for each try. */
  readonly timeout?: number | undefined;
  /** When to try again after a failure. The last try's error is the one thrown. */
  readonly retry?: RetryPolicy | undefined;
}

/**
 * Work started by {@link Scope.spawn}. Awaiting it takes over its failure from the scope. Disposing
 * it cancels it, waits for it, and throws a failure that nobody has had yet.
 */
export interface Task<T> extends Promise<T>, AsyncDisposable {
  /** Aborts the task's signal. The task ends when its work does. */
  cancel(reason?: unknown): void;
}

/** Options of the groups: `all`, `any`, `map` and `forEach` of a {@link Scope}. */
export interface GroupOptions {
  /** Its name in paths, trees and messages. Default: the method's name. */
  readonly name?: string | undefined;
  /** How many items may run at once. Default: no limit. */
  readonly concurrency?: number | undefined;
  /** Milliseconds that each item which has begun gets to finish when the group is cancelled. */
  readonly grace?: number | undefined;
  /** Milliseconds allowed for each try at an item. */
  readonly timeout?: number | undefined;
  /** When to run an item again after its failure, as for a task. It keeps its slot meanwhile. */
  readonly retry?: RetryPolicy | undefined;
}

/** Options of {@link Scope.forEach}. */
export interface ForEachOptions extends GroupOptions {
  /** Receives an item's failure, and the other items go on. Without it, a failure ends the group. */
  readonly onError?: ErrorHandler | undefined;
}

/** Options of {@link Scope.mapStream}. */
export interface MapStreamOptions extends GroupOptions {
  /** How many items may be running, or finished and unread, at once. */
  readonly concurrency: number;
  /** Whether results come in input order, or else as they finish. Default: true. */
  readonly ordered?: boolean | undefined;
}

/**
 * What {@link Scope.stream} and {@link Scope.mapStream} give. It can be read once. Leaving it early,
 * by `break` or disposal, cancels the work and waits for its rollback.
 *
 * @remarks
 * A stream that was cut short never ends cleanly: every later pull rejects.
 */
export interface ScopedStream<T> extends AsyncIterableIterator<T>, AsyncDisposable {
  /** Pulls the next item. The end comes only after the commit. */
  next(): Promise<IteratorResult<T, undefined>>;
  /** Leaves the stream, as `break` does. */
  return(): Promise<IteratorReturnResult<undefined>>;
  /** The same items as a web stream, which pulls only when it is read. Cancelling it leaves. */
  toReadable(): ReadableStream<T>;
}
