/**
 * Async resource lifetimes: whatever is opened is closed, no error is lost, and no wait hangs
 * unexplained. This entry runs in Node, browsers, Deno and Bun.
 *
 * @packageDocumentation
 */

export { CancelledError, DeadlockError, TimeoutError } from './errors/classes.js';
export { errorsOf } from './errors/combine.js';
export { Host } from './host/host.js';
export { service, type Service, type ServiceOptions } from './host/service.js';
export type { Health, HostEvent, HostOptions, ServiceHealth } from './host/types.js';
export { trackScopes } from './kernel/index.js';
export { AsyncLazy, type LazyOptions } from './lease/lazy.js';
export { LazyMap } from './lease/lazy-map.js';
export { Pool } from './lease/pool.js';
export { Semaphore } from './lease/semaphore.js';
export type {
  LazyMapOptions,
  LeaseOptions,
  LeaseStats,
  PoolOptions,
  SemaphoreOptions,
} from './lease/types.js';
export { every, type EveryOptions } from './scope/every.js';
export { Scope } from './scope/scope.js';
export type {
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
} from './scope/types.js';
export { backoff, type BackoffOptions, type RetryPolicy } from './time/backoff.js';
export type { SignalOptions } from './time/signal.js';
export { sleep } from './time/sleep.js';
export type { Awaitable, ErrorHandler, Outcome, ScopeSnapshot, ScopeTracker } from './types.js';
