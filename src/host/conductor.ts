import { CancelledError, closedError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  activitiesIn,
  cancelled,
  close,
  DONE,
  Failed,
  fault,
  guard,
  openLifetime,
  report,
  sourceIn,
  Wait,
  type Lifetime,
  type ScopeSnapshot,
  type Supervisor,
  type Target,
  type Verdict,
} from '../kernel/index.js';
import { Deferred } from '../time/deferred.js';
import type { Graph } from './graph.js';
import { HeldCalls } from './held.js';
import { Runner, type Director } from './runner.js';
import type { Service } from './service.js';
import type { HostEvent, HostOptions } from './types.js';

/** An error that `wait()` will reject with. */
export interface HostFault {
  readonly error: unknown;
  readonly source: Lifetime;
  /** Whether it has also gone to `onError`. */
  readonly wasReported: boolean;
}

/** Decides when each service of a host starts and stops. The closing itself is the kernel's work. */
export class Conductor implements Supervisor, Director {
  readonly lifetime: Lifetime;
  /** Each after all that it needs. */
  readonly runners = new Map<Service, Runner>();
  readonly startTimeout: number;
  status: 'idle' | 'starting' | 'running' | 'stopping' | 'stopped' = 'idle';
  readonly stopBegan = new Deferred<void>();
  readonly #onEvent: HostOptions['onEvent'];
  readonly #held = new HeldCalls();
  /** The services to look at, and those that could start if none were in doubt. */
  readonly #toReview: Runner[] = [];
  readonly #due: Runner[] = [];
  readonly #inDoubt = new Set<Runner>();
  #isReviewing = false;
  /** The services that are expected to become available. */
  readonly #awaited = new Set<Runner>();
  #startup: Deferred<void> | undefined;
  #isWaitingToStop = false;
  /** How many services have stopped for good. */
  #stopped = 0;
  /** The first reason for every service that has yet to stop to roll back. */
  #rollback: Verdict | undefined;
  /** The first failure of a start or of a critical service. */
  #failure: HostFault | undefined;
  /** Exists if a call of `stop()` began the stop, and will throw these. */
  #stopFaults: HostFault[] | undefined;
  #isAwaited = false;
  readonly #onStopped: (() => void)[] = [];

  constructor(graph: Graph, options: Omit<HostOptions, 'overrides'>) {
    const {
      name = 'host',
      onError,
      startTimeout = 60_000,
      stopTimeout: closeTimeout = 10_000,
    } = options;
    this.lifetime = openLifetime('host', name, undefined, {
      onError,
      closeTimeout,
      supervisor: this,
    });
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
      this.#held.expectAnswers();
      this.#reviewAll(this.runners.values());
      this.#checkStarted();
    }
    return this.#startup.promise;
  }

  review(runner: Runner): void {
    this.#reviewAll([runner]);
  }

  /** Starts and stops whatever can be. It loops rather than recurses, since a chain can be long. */
  #reviewAll(runners: Iterable<Runner>): void {
    for (const runner of runners) this.#toReview.push(runner);
    if (this.#isReviewing || this.#isWaitingToStop) return;
    this.#isReviewing = true;
    for (const runner of this.#toReview) {
      if (this.#isWaitingToStop) break;
      if (runner.canStop) runner.stop(this.#rollback);
      else if (!runner.canStart || this.isStopping) continue;
      else if (this.#inDoubt.size > 0) this.#due.push(runner);
      else runner.start();
    }
    this.#toReview.length = 0;
    this.#isReviewing = false;
  }

  doubt(runner: Runner, isInDoubt: boolean): void {
    if (isInDoubt) this.#inDoubt.add(runner);
    else if (this.#inDoubt.delete(runner)) this.#reviewAll(this.#due.splice(0));
  }

  availabilityChanged(runner: Runner): void {
    if (!runner.isAvailable) return void this.#awaited.add(runner);
    this.#awaited.delete(runner);
    this.#held.resolve(runner, runner.value);
    this.#checkStarted();
  }

  #checkStarted(): void {
    if (!this.isStarting || this.#awaited.size > 0) return;
    this.status = 'running';
    this.#startup?.resolve();
  }

  get(runner: Runner): Promise<unknown> {
    if (runner.isAvailable) return Promise.resolve(runner.value);
    if (this.isStopping)
      return Promise.reject(this.refusal(`get "${plain(runner.lifetime.name)}"`));
    if (runner.loss) return Promise.reject(runner.loss.error);
    return this.#held.hold(runner, this.status === 'idle');
  }

  recycle(runner: Runner, verdict: Verdict): void {
    const affected = withDependents(runner);
    for (const each of affected) {
      each.leaveForNow(verdict);
      this.#awaited.add(each);
    }
    this.#reviewAll(affected.reverse());
  }

  reopen(runner: Runner): Promise<void> {
    const action = `reopen "${plain(runner.lifetime.name)}"`;
    if (this.isStopping || this.status === 'idle') return Promise.reject(this.refusal(action));
    const affected = withDependents(runner);
    const old = affected.filter(({ phase }) => phase !== 'down').map(({ lifetime }) => lifetime);
    const advice = 'The reopening goes on. From a service that it stops, do not await it.';
    const wait = new Wait<void>({
      lifetime: runner.lifetime,
      advice,
      blockers: () => activitiesIn(old),
    });
    const missing = [...this.runners.values()].find(
      (need) => need.loss && need !== runner && withDependents(need).includes(runner),
    );
    if (missing) {
      wait.fail(missing.loss?.error);
      return wait.promise;
    }
    runner.forgive();
    this.recycle(runner, DONE);
    Promise.all(affected.map((each) => this.get(each))).then(
      () => wait.answer(DONE),
      (error: unknown) => {
        // A stop is no fault of a caller who did not wait.
        if (this.isStopping) wait.promise.catch(() => {});
        wait.fail(error);
      },
    );
    return wait.promise;
  }

  lost(runner: Runner, failed: Failed): void {
    const affected = withDependents(runner);
    // Nothing that needs it can start again either.
    const isCritical = affected.some(({ definition }) => definition.critical !== false);
    for (const each of affected) {
      each.leaveForNow(failed);
      each.lose(failed);
      this.#awaited.delete(each);
      this.#held.reject(each, failed.error);
    }
    if (isCritical || this.isStarting) this.fail(failed.error, runner.lifetime, true);
    this.#reviewAll(affected.reverse());
  }

  fail(error: unknown, source: Lifetime, wasReported = false): boolean {
    if (this.#failure || this.status === 'stopped') return false;
    this.#failure = { error, source, wasReported };
    this.#rollback = fault(error);
    if (!this.isStopping) this.#shutDown();
    return true;
  }

  taskFailed(error: unknown, source: Lifetime): void {
    this.fail(error, source);
  }

  /** What has gone wrong so far. */
  get faults(): HostFault[] {
    return [this.#failure ?? [], this.#stopFaults ?? []].flat();
  }

  stop(): Promise<void> {
    if (this.isStopping) return this.#whenStopped(() => []).promise;
    const faults: HostFault[] = (this.#stopFaults = []);
    this.#shutDown();
    const wait = this.#whenStopped(() => {
      // Whoever is in wait() gets the same errors, so this promise may be left floating.
      if (this.#isAwaited) wait.promise.catch(() => {});
      else if (wait.isOver) for (const { source, error } of faults) report(source, error);
      return faults;
    });
    return wait.promise;
  }

  async wait(): Promise<void> {
    this.#isAwaited = true;
    await this.stopBegan.promise;
    await this.#whenStopped(() => this.faults).promise;
  }

  #whenStopped(faultsToThrow: () => readonly HostFault[]): Wait<void> {
    const { lifetime } = this;
    const advice = 'The stop goes on. From inside a service, call stop() without awaiting it.';
    const target: Target = { lifetime, advice, blockers: () => activitiesIn([lifetime]) };
    const wait = new Wait<void>(target);
    const answer = (): void => {
      const faults = faultsToThrow().map(({ error }) => fault(error, true));
      wait.answer(faults.length > 0 ? new Failed(faults) : DONE);
    };
    if (this.status === 'stopped') answer();
    else this.#onStopped.push(answer);
    return wait;
  }

  #shutDown(): void {
    const wasRunning = this.status === 'running';
    const when = wasRunning ? 'while a service was being reopened' : 'before it had started';
    const interruption = new CancelledError(`"${plain(this.lifetime.name)}" stopped ${when}.`);
    const reason = (): unknown => (this.#failure ? this.#failure.error : interruption);
    this.status = 'stopping';
    this.stopBegan.resolve();
    // Held calls go first: a service that is about to be drained may be waiting on one.
    this.#held.rejectAll(reason());
    this.#onStopped.push(() => this.#startup?.reject(reason()));

    const runners = [...this.runners.values()].reverse();
    for (const runner of runners) {
      // A start that is cut short is rolled back, but not what a `run` has begun to use.
      runner.isInUse ||= runner.dependents.some(({ isInUse }) => isInUse);
      runner.leaveForGood(wasRunning || runner.isInUse ? DONE : cancelled(interruption));
    }
    // The caller may be in the middle of a service's own start or run.
    this.#isWaitingToStop = true;
    void Promise.resolve().then(() => {
      this.#isWaitingToStop = false;
      this.#reviewAll(runners);
      if (runners.length === 0) this.#finish();
    });
  }

  stopped(source: Lifetime, failed: Failed | undefined): void {
    if (failed && this.#stopFaults) {
      for (const error of failed.errors)
        this.#stopFaults.push({ error, source, wasReported: false });
    } else if (failed) {
      report(source, failed.error);
    }
    this.#rollback ??= failed;
    if (++this.#stopped === this.runners.size) void Promise.resolve().then(() => this.#finish());
  }

  #finish(): void {
    close(this.lifetime, undefined, () => {
      this.status = 'stopped';
      for (const answer of this.#onStopped.splice(0)) answer();
    });
  }

  refusal(action: string): Error {
    const options = this.#failure && { cause: this.#failure.error };
    return closedError(
      `Cannot ${action}: "${plain(this.lifetime.name)}" is ${this.status}.`,
      options,
    );
  }
}

/** A service and all that need it, however indirectly. */
function withDependents(runner: Runner): Runner[] {
  const reached = new Set([runner]);
  for (const { dependents } of reached) for (const dependent of dependents) reached.add(dependent);
  return [...reached];
}
