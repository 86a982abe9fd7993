/** A value, or a promise of one. */
export type Awaitable<T> = T | PromiseLike<T>;

/**
 * Receives the errors that have no caller to go to, with the name and path of what failed, and
 * while `trackScopes` is on, the file and line that started it.
 */
export type ErrorHandler = (
  error: unknown,
  source: { readonly name: string; readonly path: string; readonly origin?: string | undefined },
) => void;

/** How a scope ended, as {@link Scope.onExit} sees it. */
export type Outcome = { readonly ok: true } | { readonly ok: false; readonly error: unknown };

/** What a scope owns at one moment, as plain data. */
export interface ScopeSnapshot {
  /** The name given, else that of the function or class, else the kind. */
  readonly name: string;
  /** What it is. A `cleanup` comes from `use`, `adopt`, `defer` or `onExit`. */
  readonly kind: 'scope' | 'task' | 'resource' | 'cleanup' | 'lazy' | 'pool' | 'service' | 'host';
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
  /** Milliseconds since it was made. Only while `trackScopes` is on, and for what was made since. */
  readonly age?: number | undefined;
  /** The file and line that made it, on the same terms. */
  readonly origin?: string | undefined;
  /** Its cleanups and open resources, oldest first, then its children and the work in flight. */
  readonly children: readonly ScopeSnapshot[];
}

/** What {@link trackScopes} gives. Printing it draws the trees of `open()`. */
export interface ScopeTracker extends Disposable {
  /** The scopes, lazies, pools and hosts made since tracking began that are open and have no owner. */
  open(): ScopeSnapshot[];
}
