import { checkDuration, checkFunction, checkName, checkOptions } from '../errors/checks.js';
import { lifetimeKey, printAsTree, snapshot, type Lifetime } from '../kernel/index.js';
import { aliasAsyncDispose } from '../symbols.js';
import type { ScopeSnapshot } from '../types.js';
import { RunningHost } from './running-host.js';
import { buildGraph, checkOverrides, notInGraph, type Graph } from './graph.js';
import { toMermaid } from './mermaid.js';
import type { Runner } from './runner.js';
import { definitionOf, type Service } from './service.js';
import type { Health, HostOptions } from './types.js';

/**
 * Runs a graph of services. Each starts as soon as its needs are ready, and stops as soon as its
 * dependents have stopped. A host runs once: to start again, make a new one.
 *
 * @example
 * ```ts
 * const db = service({ name: 'db', start: database });
 * await using host = new Host([db]);
 * await host.start();
 * ```
 */
export class Host<
  Overridden extends readonly unknown[] = readonly unknown[],
> implements AsyncDisposable {
  readonly #graph: Graph;
  readonly #running: RunningHost;

  /** Checks the services, and all that they need in turn. Starts nothing. */
  constructor(services: readonly Service[], options?: HostOptions<readonly [...Overridden]>) {
    checkOptions(options, {
      name: checkName,
      overrides: checkOverrides,
      startTimeout: checkDuration,
      stopTimeout: checkDuration,
      onError: checkFunction,
      isCancellation: checkFunction,
      onEvent: checkFunction,
    });
    this.#graph = buildGraph(services, options?.overrides);
    this.#running = new RunningHost(this.#graph, options ?? {});
  }

  /** Where the host is in its life. */
  get state(): 'idle' | 'starting' | 'running' | 'stopping' | 'stopped' {
    return this.#running.status;
  }

  /**
   * Starts every service. If one fails or times out, or `stop()` interrupts, it releases what was
   * opened and then rejects with the original error.
   */
  start(): Promise<void> {
    return this.#running.start();
  }

  /**
   * Stops every service, and throws what failed or overran on the way. If the host is already
   * stopping, it waits and throws nothing.
   */
  stop(): Promise<void> {
    return this.#running.stop();
  }

  /** A service's value. A call that comes while the service is starting or reopening is held. */
  get<T>(service: Service<T>): Promise<T> {
    return this.#running.get(this.#runnerOf(service)) as Promise<T>;
  }

  /**
   * Stops a service, after all that need it, and starts them again with a new value: as for new
   * credentials. No other service is touched. Resolves when they are all ready.
   */
  reopen(service: Service): Promise<void> {
    return this.#running.reopen(this.#runnerOf(service));
  }

  #runnerOf(service: Service): Runner {
    definitionOf('service', service);
    const runner = this.#running.runners.get(service);
    if (!runner) throw notInGraph(service);
    return runner;
  }

  /** Resolves when the host has stopped cleanly, and rejects if it or its stop failed. */
  wait(): Promise<void> {
    return this.#running.wait();
  }

  /** The answer for a readiness probe. */
  health(): Health {
    const services = Array.from(
      this.#running.runners,
      ([{ name }, { status, restarts }]) => [name, { state: status, restarts }] as const,
    );
    return { ready: this.#running.isReady, services: Object.fromEntries(services) };
  }

  /** What each service owns right now. `console.log(host)` draws the same as a tree. */
  inspect(): ScopeSnapshot {
    return snapshot(this.#running.lifetime);
  }

  /**
   * The graph as a Mermaid flowchart, with an arrow from each service to each one that it needs.
   */
  toMermaid(): string {
    return toMermaid(this.#graph);
  }

  /** The same as `stop`, for `await using`. */
  declare [Symbol.asyncDispose]: () => Promise<void>;

  /** @internal */
  get [lifetimeKey](): Lifetime {
    return this.#running.lifetime;
  }

  static {
    aliasAsyncDispose(this.prototype, 'stop');
    printAsTree(this.prototype);
  }
}
