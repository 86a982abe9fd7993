import type { RetryPolicy } from '../time/backoff.js';
import type { Scope } from './scope.js';

/** A value, or a promise of one. */
export type Awaitable<T> = T | PromiseLike<T>;

/**
 * Anything with a lifetime: a function that gets a scope of its own, registers its cleanup there,
 * and returns a value. A disposable that it returns is released too, so wrap a borrowed one in an
 * object.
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

/** Receives the errors that have no caller to go to, with the name and path of what failed. */
export type ErrorHandler = (
  error: unknown,
  source: { readonly name: string; readonly path: string },
) => void;

/** How a scope ended, as {@link Scope.onExit} sees it. */
export type Outcome = { readonly ok: true } | { readonly ok: false; readonly error: unknown };

/** Options of a new scope. */
export interface ScopeOptions {
  /** Its name in paths, trees and messages. */
  readonly name?: string | undefined;
  /** Cancels the scope when it aborts. It does not close it. */
  readonly signal?: AbortSignal | undefined;
  /** Receives errors that have no caller. Default: the parent's handler, else `console.error`. */
  readonly onError?: ErrorHandler | undefined;
  /** Milliseconds allowed for each single wait of a close. Default: the parent's, else no limit. */
  readonly closeTimeout?: number | undefined;
}

/** Options of {@link Scope.spawn} and {@link Scope.forget}. */
export interface TaskOptions {
  /** Its name in paths, trees and messages. Default: the function's name. */
  readonly name?: string | undefined;
  /** Milliseconds after which the task is cancelled, and fails with a `TimeoutError`. */
  readonly timeout?: number | undefined;
}

/** Options of {@link Scope.acquire}. */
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

/** What a scope owns at one moment, as plain data. */
export interface ScopeSnapshot {
  /** The name given, else that of the function or class, else the kind. */
  readonly name: string;
  /** What it is. A `cleanup` comes from `use`, `adopt`, `defer` or `onExit`. */
  readonly kind: 'scope' | 'task' | 'resource' | 'cleanup' | 'lazy' | 'service' | 'host';
  /** Where it is in its life. */
  readonly state:
    | 'idle'
    | 'starting'
    | 'open'
    | 'ready'
    | 'running'
    | 'restarting'
    | 'cancelled'
    | 'failed'
    | 'closing'
    | 'closed';
  /** Its cleanups and open resources, oldest first, then its children and the work in flight. */
  readonly children: readonly ScopeSnapshot[];
}
