import {
  acquire,
  cancel,
  close,
  decide,
  Failed,
  fail,
  fault,
  openLifetime,
  report,
  share,
  type Ending,
  type Lifetime,
  type ScopeSnapshot,
  type Supervisor,
  type Verdict,
} from '../kernel/index.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import { startTimer, type Stop } from '../time/timer.js';
import { Recovery } from './recovery.js';
import { keepRunning, type RunOwner } from './run.js';
import type { Definition } from './service.js';
import type { HostEvent, ServiceHealth } from './types.js';

/** What a runner needs of its host. */
export interface Director {
  readonly lifetime: Lifetime;
  readonly startTimeout: number;
  readonly isStarting: boolean;
  readonly isStopping: boolean;
  emit(event: HostEvent): void;
  /** Has the runner looked at, since it may now be able to start or to stop. */
  review(runner: Runner): void;
  /** Holds back every start while a service rolls back a failed try, and its fate is unknown. */
  doubt(runner: Runner, isInDoubt: boolean): void;
  /** Told that a service has become available, or has stopped being so. */
  availabilityChanged(runner: Runner): void;
  /** Stops a service, after all that need it, in order to start them again. */
  recycle(runner: Runner, verdict: Verdict): void;
  /** Told that a service has no value, and will not get one by itself. */
  lost(runner: Runner, failed: Failed): void;
  /** Stops the host over an error. Returns whether that is the one `wait()` rejects with. */
  fail(error: unknown, source: Lifetime, wasReported?: boolean): boolean;
  /** Told that a service has stopped for good. */
  stopped(service: Lifetime, failed: Failed | undefined): void;
}

/**
 * One service in one host. It goes from `down` through `opening` and `up` to `closing`, and round
 * again, in a new lifetime, each time that it or one of its needs is reopened.
 */
export class Runner implements Supervisor, RunOwner {
  readonly definition: Definition;
  readonly dependents: Runner[] = [];
  lifetime: Lifetime;
  phase: 'down' | 'opening' | 'up' | 'closing' | 'over' = 'down';
  status: ServiceHealth['state'] = 'idle';
  restarts = 0;
  value: unknown;
  /** Whether it is up, and not about to be reopened. */
  isAvailable = false;
  /** Whether its `run`, or that of a service which needs it, has begun. */
  isInUse = false;
  /** Why it stays down. */
  loss: Failed | undefined;
  readonly #host: Director;
  readonly #needs: readonly (readonly [key: string, runner: Runner])[];
  readonly #recovery: Recovery | undefined;
  /** How many of its needs are not available. */
  #unmet: number;
  /** How many of its dependents are not down. */
  #users = 0;
  /** Present once it is to stop: what the stop tells `onExit`. */
  #leaving: Verdict | undefined;
  /** Present while its `reopen` policy keeps it from starting. */
  #pause: { delay?: number; stop?: Stop } | undefined;
  #hasOpened = false;
  #unshare: (() => void) | undefined;

  constructor(host: Director, definition: Definition, needs: (readonly [string, Runner])[]) {
    this.definition = definition;
    this.#host = host;
    this.#needs = needs;
    this.#unmet = needs.length;
    this.#recovery = definition.reopen && new Recovery(definition.reopen);
    for (const [, need] of needs) need.dependents.push(this);
    this.lifetime = this.#newLifetime();
  }

  #newLifetime(): Lifetime {
    const { name, stopTimeout: closeTimeout } = this.definition;
    return openLifetime('service', name, this.#host.lifetime, { closeTimeout, supervisor: this });
  }

  get state(): ScopeSnapshot['state'] {
    const { status } = this;
    if (status === 'stopping' || status === 'stopped') return 'closing';
    return status === 'done' ? 'ready' : status;
  }

  get canStart(): boolean {
    return (
      this.phase === 'down' && this.#unmet === 0 && !(this.#leaving ?? this.#pause ?? this.loss)
    );
  }

  get canStop(): boolean {
    return (
      this.#leaving !== undefined &&
      this.#users === 0 &&
      this.phase !== 'closing' &&
      this.phase !== 'over'
    );
  }

  #setAvailable(isAvailable: boolean): void {
    if (this.isAvailable === isAvailable) return;
    this.isAvailable = isAvailable;
    for (const dependent of this.dependents) dependent.#unmet += isAvailable ? -1 : 1;
    this.#host.availabilityChanged(this);
  }

  start(): void {
    const host = this.#host;
    const {
      name: service,
      start,
      retry,
      startTimeout: timeout = host.startTimeout,
    } = this.definition;
    const needs = Object.fromEntries(this.#needs.map(([key, need]) => [key, need.value]));
    const { lifetime } = this;
    const startedAt = performance.now();
    this.phase = 'opening';
    for (const [, need] of this.#needs) need.#users++;
    if (this.status === 'idle') this.status = 'starting';
    host.emit({ type: 'starting', service });
    if (host.isStopping || this.#leaving) return;

    const resource = (scope: Scope): unknown => start?.(scope, needs);
    const onRetry = (error: unknown, delay: number): void => {
      host.emit({ type: 'retrying', service, error, delay });
      host.doubt(this, false);
    };
    acquire(
      lifetime,
      { label: undefined, resource, face: scopeOf, timeout, retry, onRetry },
      {
        willClose: () =>
          lifetime === this.lifetime && !lifetime.disposed && host.doubt(this, this.#isFirstStart),
        answer: (ending) => {
          if (ending.status === 'returned') this.#started(ending.value, needs, startedAt);
          else this.#didNotStart(ending, lifetime);
          host.doubt(this, false);
        },
      },
    );
  }

  get #isFirstStart(): boolean {
    return this.#host.isStarting && !this.#hasOpened;
  }

  #started(value: unknown, needs: Record<string, unknown>, startedAt: number): void {
    const host = this.#host;
    const { name: service, run, restart } = this.definition;
    this.phase = 'up';
    this.value = value;
    this.#unshare = share(value);
    if (this.#leaving && !host.isStopping) return;
    this.status = 'running';
    if (this.#hasOpened) this.restarts++;
    this.#hasOpened = true;
    this.#recovery?.started();
    host.emit({ type: 'started', service, duration: performance.now() - startedAt });
    if (this.#leaving && !host.isStopping) return;
    this.#setAvailable(true);
    if (run && !host.isStopping) {
      this.isInUse = true;
      keepRunning(this.lifetime, (scope) => run(scope, needs, value), restart, this);
    }
    for (const dependent of this.dependents) host.review(dependent);
  }

  #didNotStart(ending: Exclude<Ending<unknown>, { status: 'returned' }>, source: Lifetime): void {
    const host = this.#host;
    if (ending.status === 'cancelled' && (this.#leaving || source.disposed)) return;
    const [error, ...ofRollback] = ending.status === 'failed' ? ending.errors : [ending.error];
    const failed = new Failed([fault(error)]);
    if (this.#isFirstStart || host.isStopping) {
      this.#markFailed(error);
      if (!host.fail(error, source)) report(source, error);
    } else {
      report(source, error);
      if (!this.#leaving) void this.#reopen(failed, source);
    }
    for (const other of ofRollback) report(source, other);
  }

  get isWanted(): boolean {
    return !this.#leaving && !this.#pause && this.status !== 'failed' && !this.#host.isStopping;
  }

  restarting(error: unknown, delay: number): void {
    this.status = 'restarting';
    this.#host.emit({ type: 'restarting', service: this.definition.name, error, delay });
  }

  restarted(): void {
    this.status = 'running';
    this.restarts++;
  }

  runEnded(failed: Failed | undefined, lifetime: Lifetime): void {
    if (failed) fail(lifetime, failed);
    else if (this.status === 'running' && lifetime === this.lifetime) this.status = 'done';
  }

  taskFailed(error: unknown, source: Lifetime, resource: Lifetime | undefined): void {
    const failed = new Failed([fault(error)]);
    const isReopening = !this.#host.isStopping && (this.#leaving ?? this.#pause);
    const canReopen = resource && this.#recovery && this.isWanted;
    decide(this.lifetime, failed);
    if (canReopen) void this.#reopen(failed, source);
    else if (!isReopening) this.#giveUp(failed, source);
    report(source, error);
  }

  /** Follows the `reopen` policy, if there is one, after a failure that has been reported. */
  async #reopen(failed: Failed, source: Lifetime): Promise<void> {
    const host = this.#host;
    const pause: { delay?: number } = (this.#pause = {});
    const wasAvailable = this.isAvailable;
    this.status = 'restarting';
    this.#setAvailable(false);
    const delay = this.#recovery ? await this.#recovery.after(failed) : failed;
    if (delay !== failed && typeof delay !== 'number') report(source, delay.errors.at(-1));
    // A stop, or a reopening on request, has taken over meanwhile.
    if (this.#pause !== pause) return;

    if (typeof delay === 'number') {
      pause.delay = delay;
      host.emit({ type: 'restarting', service: this.definition.name, error: failed.error, delay });
      if (this.#pause !== pause) return;
      host.recycle(this, failed);
      return this.#timePause();
    }
    this.#pause = undefined;
    if (wasAvailable && !this.#leaving) {
      this.#setAvailable(true);
      this.#giveUp(failed, source);
      for (const dependent of this.dependents) host.review(dependent);
    } else {
      host.lost(this, failed);
    }
  }

  /** The pause begins once the old value has been released. */
  #timePause(): void {
    const pause = this.#pause;
    if (pause?.delay === undefined || this.phase !== 'down') return;
    pause.stop ??= startTimer(pause.delay, () => {
      this.#pause = undefined;
      this.#host.review(this);
    });
  }

  /** Its value stays open until the host stops, since its dependents may still be using it. */
  #giveUp({ error }: Failed, source: Lifetime): void {
    this.#markFailed(error);
    if (this.definition.critical !== false) this.#host.fail(error, source, true);
    cancel(this.lifetime);
  }

  /** Keeps it down, for want of a value of its own or of one that it needs. */
  lose(failed: Failed): void {
    this.loss = failed;
    this.#markFailed(failed.error);
  }

  /** Forgets its past failures, for a reopening on request. */
  forgive(): void {
    this.#endPause();
    this.#recovery?.reset();
  }

  #endPause(): void {
    this.#pause?.stop?.();
    this.#pause = undefined;
  }

  #markFailed(error: unknown): void {
    this.status = 'failed';
    this.#host.emit({ type: 'failed', service: this.definition.name, error });
  }

  /** Has it stop, once its dependents have, and then start again. */
  leaveForNow(verdict: Verdict): void {
    this.loss = undefined;
    if (this.status !== 'idle') this.status = 'restarting';
    if (this.phase === 'opening' || this.phase === 'up') this.#leaving ??= verdict;
    this.#setAvailable(false);
  }

  /** Has it stop, once its dependents have. Its value is available until then. */
  leaveForGood(verdict: Verdict): void {
    this.#endPause();
    this.#leaving ??= verdict;
  }

  /** @param overruling - A failure of the host, which comes before any other verdict. */
  stop(overruling: Verdict | undefined): void {
    const host = this.#host;
    const { name: service } = this.definition;
    const wasDown = this.phase === 'down';
    const startedAt = performance.now();
    this.phase = 'closing';
    this.value = undefined;
    this.#setAvailable(false);
    if (!wasDown) {
      if (host.isStopping && this.status !== 'failed') this.status = 'stopping';
      host.emit({ type: 'stopping', service });
    }
    close(this.lifetime, overruling ?? this.#leaving, (failed) => {
      this.#unshare?.();
      this.#unshare = undefined;
      // The state changes first, since what follows calls listeners, which may stop the host.
      const { lifetime } = this;
      const isForGood = host.isStopping;
      this.phase = isForGood ? 'over' : 'down';
      if (isForGood) {
        host.stopped(lifetime, failed);
        if (failed) this.#markFailed(failed.error);
        if (this.status !== 'failed') this.status = 'stopped';
      } else {
        this.#leaving = undefined;
        this.lifetime = this.#newLifetime();
        this.#timePause();
        if (failed) report(lifetime, failed.error);
      }
      if (!wasDown) {
        host.emit({ type: 'stopped', service, duration: performance.now() - startedAt });
        for (const [, need] of [...this.#needs].reverse())
          if (--need.#users === 0) host.review(need);
      }
      host.review(this);
    });
  }
}
