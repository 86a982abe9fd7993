import { CancelledError, closedError } from '../errors/classes.js';
import { combine } from '../errors/combine.js';
import { plain } from '../errors/text.js';
import { close } from '../scope/close.js';
import { Promised } from '../scope/job.js';
import { Lifetime, type Failure, type Supervisor } from '../scope/lifetime.js';
import { guard, report } from '../scope/report.js';
import type { ScopeSnapshot } from '../scope/types.js';
import type { Graph } from './graph.js';
import { Runner } from './runner.js';
import type { Service } from './service.js';
import type { HostEvent, HostOptions } from './types.js';

/** Decides when each service of a host starts and stops. The closing itself is the scopes' work. */
export class Conductor implements Supervisor {
  readonly lifetime: Lifetime;
  /** Each after all that it needs. */
  readonly runners = new Map<Service, Runner>();
  readonly startTimeout: number;
  status: 'idle' | 'starting' | 'running' | 'stopping' | 'stopped' = 'idle';
  readonly stopBegan = new Promised<void>();
  readonly #stopEnded = new Promised<void>();
  readonly #onEvent: HostOptions['onEvent'];
  /** Calls of `get` that came early. */
  readonly #held = new Map<Runner, Promised<unknown>>();
  #startup: Promised<void> | undefined;
  #unready: number;
  /** The first failure of a start or of a critical service. */
  #failure: Failure | undefined;
  /** Exists if a call of `stop()` began the stop, and will throw these. */
  #stopErrors: unknown[] | undefined;

  constructor(graph: Graph, options: Omit<HostOptions, 'overrides'>) {
    const { name = 'host', onError, startTimeout = 60_000, stopTimeout = 10_000 } = options;
    this.lifetime = new Lifetime('host', name).configure({ onError, closeTimeout: stopTimeout });
    this.lifetime.supervisor = this;
    this.startTimeout = startTimeout;
    this.#onEvent = options.onEvent;
    this.#unready = graph.size;
    for (const [service, definition] of graph) {
      const needs = Object.entries(definition.needs).map(
        ([key, need]) => [key, this.runners.get(need) as Runner] as const,
      );
      this.runners.set(service, new Runner(this, definition, needs));
    }
  }

  get isStopping(): boolean {
    return this.status === 'stopping' || this.status === 'stopped';
  }

  get state(): ScopeSnapshot['state'] {
    const { status } = this;
    return status === 'stopping' || status === 'stopped' ? 'closing' : status;
  }

  emit(event: HostEvent): void {
    guard(
      () => this.#onEvent?.(event),
      (error) => report(new Lifetime('task', 'onEvent', this.lifetime), error),
    );
  }

  start(): Promise<void> {
    if (this.isStopping) return Promise.reject(this.refusal('start'));
    if (!this.#startup) {
      this.#startup = new Promised();
      this.status = 'starting';
      this.#advance([...this.runners.values()].filter(({ unmet }) => unmet === 0));
    }
    return this.#startup.promise;
  }

  started(runner: Runner): void {
    this.#held.get(runner)?.resolve(runner.ready?.value);
    this.#held.delete(runner);
    this.#unready--;
    this.#advance(runner.dependents.filter((dependent) => --dependent.unmet === 0));
  }

  #advance(due: readonly Runner[]): void {
    for (const runner of due) if (!this.isStopping) runner.start();
    if (this.#unready > 0 || this.isStopping) return;
    this.status = 'running';
    this.#startup?.resolve();
  }

  get(runner: Runner): Promise<unknown> {
    if (runner.ready) return Promise.resolve(runner.ready.value);
    if (this.isStopping)
      return Promise.reject(this.refusal(`get "${plain(runner.lifetime.name)}"`));
    const held = this.#held.get(runner) ?? new Promised();
    this.#held.set(runner, held);
    return held.promise;
  }

  /** Stops the host over an error. Returns whether that is the one `wait()` rejects with. */
  fail(error: unknown): boolean {
    if (this.#failure || this.status === 'stopped') return false;
    this.#failure = { error };
    this.lifetime.setback = this.#failure;
    if (!this.isStopping) void this.#shutDown();
    return true;
  }

  taskFailed(error: unknown): void {
    this.fail(error);
  }

  stopFailed(runner: Runner, errors: readonly unknown[]): void {
    this.lifetime.setback ??= { error: errors[0] };
    if (this.#stopErrors) for (const error of errors) this.#stopErrors.push(error);
    else report(runner.lifetime, combine(errors));
  }

  async stop(): Promise<void> {
    if (this.isStopping) return await this.#stopEnded.promise;
    const errors = (this.#stopErrors = []);
    await this.#shutDown();
    if (errors.length > 0) throw combine(errors);
  }

  async wait(): Promise<void> {
    await this.#stopEnded.promise;
    const errors = [...(this.#failure ? [this.#failure.error] : []), ...(this.#stopErrors ?? [])];
    if (errors.length > 0) throw combine(errors);
  }

  async #shutDown(): Promise<void> {
    const { lifetime } = this;
    const interruption = new CancelledError(
      `"${plain(lifetime.name)}" stopped before it had started.`,
    );
    if (this.status === 'running') lifetime.committed = true;
    else lifetime.setback ??= { error: interruption };
    this.status = 'stopping';
    this.stopBegan.resolve();
    // Held calls go first: a service that is about to be drained may be waiting on one.
    for (const held of this.#held.values()) held.reject((lifetime.failure as Failure).error);
    this.#held.clear();

    const stops = new Map<Runner, Promise<void>>();
    for (const runner of [...this.runners.values()].reverse()) {
      const started = runner.dependents.filter(({ status }) => status !== 'idle');
      const dependents = Promise.all(
        started.map((dependent) => stops.get(dependent) as Promise<void>),
      );
      stops.set(
        runner,
        dependents.then(() => runner.stop()),
      );
    }
    await Promise.all(stops.values());
    await new Promise((done) => close(lifetime, done));

    this.status = 'stopped';
    this.#startup?.reject(this.#failure ? this.#failure.error : interruption);
    this.#stopEnded.resolve();
  }

  refusal(action: string): Error {
    const options = this.#failure && { cause: this.#failure.error };
    return closedError(
      `Cannot ${action}: "${plain(this.lifetime.name)}" is ${this.status}.`,
      options,
    );
  }
}
