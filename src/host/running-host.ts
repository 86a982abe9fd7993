import { CancelledError, closedError } from '../errors/classes.js';
import { notice } from '../errors/console.js';
import { guard } from '../errors/guard.js';
import { plain, printablePath } from '../errors/text.js';
import {
  cancelled,
  close,
  DONE,
  Failure,
  openLifetime,
  report,
  sourceIn,
  Wait,
  type Lifetime,
  type Supervisor,
} from '../kernel/index.js';
import { Deferred } from '../time/deferred.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import type { ScopeSnapshot } from '../types.js';
import type { Graph } from './graph.js';
import { Reopener } from './reopener.js';
import { Runner } from './runner.js';
import { Scheduler } from './scheduler.js';
import type { Service } from './service.js';
import type { HostEvent, HostOptions } from './types.js';

/** An error that `wait()` will reject with. */
interface HostError {
  readonly error: unknown;
  readonly source: Lifetime;
  /** Whether it has also gone to `onError`. */
  readonly wasReported: boolean;
}

/** The life of a host as a whole, from its start to its stop, and what its services share. */
export class RunningHost implements Supervisor {
  readonly lifetime: Lifetime;
  /** Each after all that it needs. */
  readonly runners = new Map<Service, Runner>();
  readonly scheduler = new Scheduler<Runner>();
  readonly reopener = new Reopener(this);
  readonly startTimeout: number;
  status: 'idle' | 'starting' | 'running' | 'stopping' | 'stopped' = 'idle';
  readonly stopBegan = new Deferred<void>();
  /** The reason for every service that has yet to stop to roll back. */
  rollback: Failure | undefined;
  readonly #onEvent: HostOptions['onEvent'];
  readonly #stopEnded = new Deferred<void>();
  /** The services that are expected to become available. */
  readonly #awaited = new Set<Runner>();
  #startup: Deferred<void> | undefined;
  /** Whether somebody has called `wait()`. */
  #isAwaited = false;
  #stopNotice: Stop | undefined;
  /** The first failure of a start or of a critical service. */
  #first: HostError | undefined;
  /** Exists if a call of `stop()` began the stop, and will throw these. */
  #ofStop: HostError[] | undefined;

  constructor(graph: Graph, options: Omit<HostOptions, 'overrides'>) {
    const { name = 'host', startTimeout = 60_000, stopTimeout = 10_000 } = options;
    const { onError, isCancellation } = options;
    const setup = { onError, isCancellation, closeTimeout: stopTimeout, supervisor: this };
    this.lifetime = openLifetime('host', name, undefined, setup);
    this.startTimeout = startTimeout;
    this.#onEvent = options.onEvent;
    for (const [service, definition] of graph) {
      const needs = Object.entries(definition.needs).map(
        ([key, need]) => [key, this.runners.get(need) as Runner] as const,
      );
      const runner = new Runner(this, definition, needs);
      this.runners.set(service, runner);
      this.#awaited.add(runner);
    }
  }

  get isStarting(): boolean {
    return this.status === 'starting';
  }

  get isStopping(): boolean {
    return this.status === 'stopping' || this.status === 'stopped';
  }

  get isReady(): boolean {
    return this.status === 'running' && this.#awaited.size === 0;
  }

  get state(): ScopeSnapshot['state'] {
    const { status } = this;
    return status === 'stopping' || status === 'stopped' ? 'closing' : status;
  }

  get errors(): HostError[] {
    return [this.#first ?? [], this.#ofStop ?? []].flat();
  }

  emit(event: HostEvent): void {
    if (!this.#onEvent) return;
    guard(
      () => this.#onEvent?.(event),
      (error) => report(sourceIn(this.lifetime, 'onEvent'), error),
    );
  }

  start(): Promise<void> {
    if (this.isStopping) return Promise.reject(this.refusal('start'));
    if (!this.#startup) {
      this.#startup = new Deferred();
      this.status = 'starting';
      this.#stopNotice?.();
      this.scheduler.review(this.runners.values());
      this.#checkStarted();
    }
    return this.#startup.promise;
  }

  #checkStarted(): void {
    if (!this.isStarting || this.#awaited.size > 0) return;
    this.status = 'running';
    this.#startup?.resolve();
  }

  availabilityChanged(runner: Runner): void {
    const { isAvailable, loss } = runner;
    if (!isAvailable && !loss) return void this.#awaited.add(runner);
    this.#awaited.delete(runner);
    for (const call of runner.waiters) {
      if (loss) call.fail(loss.error);
      else call.settle({ status: 'returned', value: runner.value });
    }
    if (!loss) this.#checkStarted();
  }

  get(runner: Runner): Promise<unknown> {
    if (runner.isAvailable) return Promise.resolve(runner.value);
    if (this.isStopping)
      return Promise.reject(this.refusal(`get "${plain(runner.lifetime.name)}"`));
    if (runner.loss) return Promise.reject(runner.loss.error);
    if (this.status === 'idle') {
      this.#stopNotice ??= startTimer(NOTICE_AFTER, () => {
        notice(
          `A get() of ${printablePath(runner.lifetime)} has waited for ${NOTICE_AFTER / 1000} s, ` +
            'and nothing has called start() on the host.',
        );
      });
    }
    return new Wait(runner, runner.waiters).promise;
  }

  reopen(runner: Runner): Promise<void> {
    const action = `reopen "${plain(runner.lifetime.name)}"`;
    if (this.isStopping || this.status === 'idle') return Promise.reject(this.refusal(action));
    const advice = 'The reopening goes on. From a service that it stops, do not await it.';
    const wait = new Wait<void>({
      lifetime: runner.lifetime,
      advice,
      waitsFor: () => runner.waitsFor(),
    });
    const affected = runner.lossOfNeed ? [runner] : this.reopener.request(runner);
    const whenReady = async (): Promise<void> => {
      for (const each of affected) await this.get(each);
    };
    whenReady().then(
      () => wait.settle(DONE),
      (error: unknown) => {
        // A failure has been reported, and a stop is no fault of a caller who did not wait.
        wait.promise.catch(() => {});
        wait.fail(error);
      },
    );
    return wait.promise;
  }

  /** Stops the host over an error. Returns whether that is the one `wait()` rejects with. */
  fail(error: unknown, source: Lifetime, wasReported = false): boolean {
    if (this.#first || this.status === 'stopped') return false;
    this.#first = { error, source, wasReported };
    this.rollback = Failure.of(error);
    if (!this.isStopping) this.#shutDown();
    return true;
  }

  stop(): Promise<void> {
    if (this.isStopping) return this.#whenStopped(() => []).promise;
    this.#shutDown();
    // The call that begins the stop throws what fails on the way.
    const errors: HostError[] = (this.#ofStop = []);
    const wait = this.#whenStopped(() => {
      // Whoever is in wait() gets the same errors, so this promise may be left floating.
      if (this.#isAwaited) wait.promise.catch(() => {});
      else if (wait.isOver) for (const { source, error } of errors) report(source, error);
      return errors;
    });
    return wait.promise;
  }

  async wait(): Promise<void> {
    this.#isAwaited = true;
    await this.stopBegan.promise;
    await this.#whenStopped(() => this.errors).promise;
  }

  #whenStopped(errorsToThrow: () => readonly HostError[]): Wait<void> {
    const { lifetime } = this;
    const advice = 'The stop goes on. From inside a service, call stop() without awaiting it.';
    const wait = new Wait<void>({ lifetime, advice, waitsFor: () => [lifetime] });
    void this.#stopEnded.promise.then(() => {
      const failures = errorsToThrow().map(({ error }) => Failure.of(error, undefined, true));
      wait.settle(failures.length > 0 ? Failure.all(failures) : DONE);
    });
    return wait;
  }

  #shutDown(): void {
    const wasRunning = this.status === 'running';
    const when = wasRunning ? 'while a service was being reopened' : 'before it had started';
    const interruption = new CancelledError(`"${plain(this.lifetime.name)}" stopped ${when}.`);
    const reason = (): unknown => (this.#first ? this.#first.error : interruption);
    this.status = 'stopping';
    this.stopBegan.resolve();
    // Held calls go first: a service that is about to be drained may be waiting on one.
    this.#stopNotice?.();
    for (const { waiters } of this.runners.values())
      for (const call of waiters) call.fail(reason());
    void this.#stopEnded.promise.then(() => this.#startup?.reject(reason()));
    this.reopener.stop();

    const runners = [...this.runners.values()].reverse();
    for (const runner of runners) {
      // A start that is cut short is rolled back, but not what a `run` has begun to use.
      runner.isInUse ||= runner.dependents.some(({ isInUse }) => isInUse);
      runner.leaveForGood(wasRunning || runner.isInUse ? DONE : cancelled(interruption));
    }
    this.scheduler.reviewSoon(runners);
    this.#checkStopped();
  }

  /** Told that a service has stopped for good. */
  stopped(source: Lifetime, failure: Failure | undefined): void {
    this.rollback ??= failure;
    for (const error of failure?.errors ?? [])
      this.#ofStop?.push({ error, source, wasReported: false });
    if (failure && !this.#ofStop) report(source, failure.error);
    this.#checkStopped();
  }

  #checkStopped(): void {
    if (this.lifetime.members) return;
    const finish = (): void => {
      this.status = 'stopped';
      this.#stopEnded.resolve();
    };
    // The last service has yet to tell its listeners.
    void Promise.resolve().then(() => close(this.lifetime, undefined, finish));
  }

  refusal(action: string): Error {
    const first = this.#first;
    const message = `Cannot ${action}: "${plain(this.lifetime.name)}" is ${this.status}.`;
    return closedError(message, first && { cause: first.error });
  }
}
