import { CancelledError, closedError } from '../errors/classes.js';
import { combine } from '../errors/combine.js';
import { plain } from '../errors/text.js';
import { closeForErrors } from '../scope/close.js';
import { Promised } from '../scope/job.js';
import { Lifetime, type Failure, type Supervisor } from '../scope/lifetime.js';
import { guard, report } from '../scope/report.js';
import type { ScopeSnapshot } from '../scope/types.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import type { Graph } from './graph.js';
import { Runner } from './runner.js';
import type { Service } from './service.js';
import type { HostEvent, HostOptions } from './types.js';

/** An error that `wait()` will reject with. */
export interface Fault extends Failure {
  readonly source: Lifetime;
  /** Whether it has also gone to `onError`. */
  readonly wasReported?: boolean;
}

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
  #stopNotice: Stop | undefined;
  /** Services that are rolling back a failed try. Nothing starts until their fate is known. */
  readonly #inDoubt = new Set<Runner>();
  readonly #due: Runner[] = [];
  #startup: Promised<void> | undefined;
  #unready: number;
  /** The first failure of a start or of a critical service. */
  #failure: Fault | undefined;
  /** Exists if a call of `stop()` began the stop, and will throw these. */
  #stopFaults: Fault[] | undefined;
  #isAwaited = false;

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
      this.#stopNotice?.();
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

  pause(runner: Runner): void {
    this.#inDoubt.add(runner);
  }

  resume(runner: Runner): void {
    this.#inDoubt.delete(runner);
    this.#advance([]);
  }

  #advance(due: readonly Runner[]): void {
    for (const runner of due) this.#due.push(runner);
    if (this.#inDoubt.size > 0) return;
    for (const runner of this.#due.splice(0)) if (!this.isStopping) runner.start();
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
    if (this.status === 'idle') {
      this.#stopNotice ??= startTimer(NOTICE_AFTER, () => {
        console.error(
          `[tenure] A get() of ${plain(runner.lifetime.path)} has waited for ${NOTICE_AFTER / 1000} s, ` +
            'and nothing has called start() on the host.',
        );
      });
    }
    return held.promise;
  }

  /** Stops the host over an error. Returns whether that is the one `wait()` rejects with. */
  fail(fault: Fault): boolean {
    if (this.#failure || this.status === 'stopped') return false;
    this.#failure = this.lifetime.setback = fault;
    if (!this.isStopping) void this.#shutDown();
    return true;
  }

  taskFailed(error: unknown, source: Lifetime): void {
    this.fail({ error, source });
  }

  stopFailed({ lifetime: source }: Runner, errors: readonly unknown[]): void {
    this.lifetime.setback ??= { error: errors[0] };
    if (this.#stopFaults) for (const error of errors) this.#stopFaults.push({ error, source });
    else report(source, combine(errors));
  }

  /** What has gone wrong so far. */
  get faults(): Fault[] {
    return [this.#failure ?? [], this.#stopFaults ?? []].flat();
  }

  stop(): Promise<void> {
    if (this.isStopping) return this.#stopEnded.promise;
    const faults = (this.#stopFaults = []);
    const stopping = this.#shutDown().then(() => {
      // Whoever is in wait() gets the same errors, so this promise may be left floating.
      if (this.#isAwaited) stopping.catch(() => {});
      throwAll(faults);
    });
    return stopping;
  }

  async wait(): Promise<void> {
    this.#isAwaited = true;
    await this.#stopEnded.promise;
    throwAll(this.faults);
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
    this.#stopNotice?.();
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
    await closeForErrors(lifetime);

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

function throwAll(faults: readonly Fault[]): void {
  if (faults.length > 0) throw combine(faults.map(({ error }) => error));
}
