import { combine } from '../errors/combine.js';
import { acquire } from '../scope/acquire.js';
import { cancel } from '../scope/cancel.js';
import { closeForErrors } from '../scope/close.js';
import type { Ending } from '../scope/job.js';
import { Lifetime, type Supervisor } from '../scope/lifetime.js';
import { report } from '../scope/report.js';
import type { Scope } from '../scope/scope.js';
import { lifetimeKey } from '../symbols.js';
import { runTask } from '../scope/task.js';
import type { Resource, ScopeSnapshot } from '../scope/types.js';
import { startRetries } from '../time/backoff.js';
import { sleep } from '../time/sleep.js';
import type { Conductor } from './conductor.js';
import type { Definition } from './service.js';
import type { ServiceHealth } from './types.js';

/** A `run` that lasts this long has recovered, and its next failure starts the policy afresh. */
const HEALTHY_AFTER = 60_000;

class Borrowed {
  readonly value: unknown;

  constructor(value: unknown) {
    this.value = value;
  }
}

/** One service in one host: its start, its supervised `run`, and its stop. */
export class Runner implements Supervisor {
  readonly definition: Definition;
  readonly lifetime: Lifetime;
  readonly dependents: Runner[] = [];
  /** How many of its needs are not ready yet. */
  unmet: number;
  status: ServiceHealth['state'] = 'idle';
  restarts = 0;
  /** Set from when it is ready until its stop begins. */
  ready: { readonly value: unknown } | undefined;
  readonly #host: Conductor;
  readonly #needs: readonly (readonly [key: string, runner: Runner])[];

  constructor(host: Conductor, definition: Definition, needs: (readonly [string, Runner])[]) {
    this.definition = definition;
    this.#host = host;
    this.#needs = needs;
    this.unmet = needs.length;
    for (const [, need] of needs) need.dependents.push(this);
    this.lifetime = new Lifetime('service', definition.name, host.lifetime).join();
    this.lifetime.configure({ closeTimeout: definition.stopTimeout }).supervisor = this;
  }

  get state(): ScopeSnapshot['state'] {
    const { status } = this;
    if (status === 'stopping' || status === 'stopped') return 'closing';
    return status === 'done' ? 'ready' : status;
  }

  start(): void {
    const host = this.#host;
    const { name: service, start, run, retry, startTimeout = host.startTimeout } = this.definition;
    const needs = Object.fromEntries(this.#needs.map(([key, need]) => [key, need.ready?.value]));
    const startedAt = performance.now();

    const answer = (ending: Ending<unknown>): void => {
      if (ending.status !== 'returned') return this.#didNotStart(ending);
      const value = ending.value instanceof Borrowed ? ending.value.value : ending.value;
      this.ready = { value };
      this.status = 'running';
      host.emit({ type: 'started', service, duration: performance.now() - startedAt });
      if (run && !host.isStopping) void this.#keepRunning((scope) => run(scope, needs, value));
      host.started(this);
    };
    const onRetry = (error: unknown, delay: number): void => {
      host.emit({ type: 'retrying', service, error, delay });
      host.resume(this);
    };
    // The value of a need is that service's to release, even if it has done so by now.
    const open = async (scope: Scope): Promise<unknown> => {
      const result: unknown = await start?.(scope, needs);
      return Object.values(needs).includes(result) ? new Borrowed(result) : result;
    };

    this.status = 'starting';
    host.emit({ type: 'starting', service });
    if (host.isStopping) return;
    const plan = { timeout: startTimeout, retry, onRetry, onRollback: () => host.pause(this) };
    acquire(this.lifetime, undefined, open, plan, { answer });
  }

  #didNotStart(ending: Exclude<Ending<unknown>, { status: 'returned' }>): void {
    const { lifetime: source } = this;
    if (ending.status === 'cancelled' && this.#host.isStopping) return;
    const [error, ...ofRollback] = ending.status === 'failed' ? ending.errors : [ending.error];
    this.#markFailed(error);
    if (!this.#host.fail({ error, source })) report(source, error);
    for (const other of ofRollback) report(source, other);
  }

  async #keepRunning(run: Resource<unknown>): Promise<void> {
    // The supervision is a task too, so the service's stop cancels it and waits for it.
    const ending = await runTask(this.lifetime, undefined, (scope) => this.#supervise(scope, run));
    if (ending.status !== 'failed') return;
    if (this.lifetime.closing) this.lifetime.addFailure(ending);
    else this.taskFailed(ending.error, this.lifetime);
  }

  /** Throws the failure that no restart follows. */
  async #supervise(scope: Scope, run: Resource<unknown>): Promise<void> {
    const { name: service, restart } = this.definition;
    let nextDelay: ReturnType<typeof startRetries> | undefined;
    while (!this.lifetime.cancellation) {
      const startedAt = performance.now();
      const ending = await runTask(scope[lifetimeKey], undefined, run);
      if (ending.status !== 'failed') {
        if (this.status === 'running') this.status = 'done';
        return;
      }

      const { error } = ending;
      if (!restart || this.#host.isStopping) throw error;
      if (performance.now() - startedAt >= HEALTHY_AFTER) nextDelay = undefined;
      let delay: number | undefined;
      try {
        delay = await (nextDelay ??= startRetries(restart))(error);
      } catch (policyError) {
        throw combine([error, policyError]);
      }
      if (delay === undefined) throw error;
      report(this.lifetime, error);
      if (this.status !== 'running') return;

      this.status = 'restarting';
      this.#host.emit({ type: 'restarting', service, error, delay });
      await sleep(delay, scope);
      if (this.#host.isStopping || this.lifetime.cancellation) return;
      this.status = 'running';
      this.restarts++;
    }
  }

  taskFailed(error: unknown, task: Lifetime): void {
    const { lifetime } = this;
    this.#markFailed(error);
    // Its value stays open until the host stops, since its dependents may still be using it.
    lifetime.setback ??= { error };
    if (this.definition.critical !== false)
      this.#host.fail({ error, source: task, wasReported: true });
    report(task, error);
    cancel(lifetime);
  }

  #markFailed(error: unknown): void {
    this.status = 'failed';
    this.#host.emit({ type: 'failed', service: this.definition.name, error });
  }

  /** Closes the service, and leaves the errors with the host. */
  async stop(): Promise<void> {
    const host = this.#host;
    const { name: service } = this.definition;
    const { status } = this;
    const startedAt = performance.now();
    this.ready = undefined;
    if (status !== 'idle') {
      if (status !== 'failed') this.status = 'stopping';
      host.emit({ type: 'stopping', service });
    }
    const errors = await closeForErrors(this.lifetime, host.lifetime);
    if (errors.length > 0) {
      host.stopFailed(this, errors);
      this.#markFailed(combine(errors));
    }
    if (this.status !== 'failed') this.status = 'stopped';
    if (status !== 'idle') {
      host.emit({ type: 'stopped', service, duration: performance.now() - startedAt });
    }
  }
}
