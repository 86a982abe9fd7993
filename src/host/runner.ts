import {
  acquire,
  cancel,
  close,
  decide,
  fail,
  Failure,
  openLifetime,
  Recovery,
  report,
  share,
  type Ending,
  type Lifetime,
  type Supervisor,
  type Wait,
} from '../kernel/index.js';
import { now } from '../platform.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import { startTimer, type Stop } from '../time/timer.js';
import type { ScopeSnapshot } from '../types.js';
import { keepRunning, type RunOwner } from './run.js';
import type { Scheduler } from './scheduler.js';
import type { Definition } from './service.js';
import type { HostEvent, ServiceHealth } from './types.js';

/** What a service needs of its host. */
export interface ServiceHost {
  readonly lifetime: Lifetime;
  readonly runners: ReadonlyMap<unknown, Runner>;
  readonly startTimeout: number;
  readonly isStarting: boolean;
  readonly isStopping: boolean;
  readonly rollback: Failure | undefined;
  readonly scheduler: Scheduler<Runner>;
  readonly reopener: {
    workFailed(runner: Runner, failure: Failure, source: Lifetime, isOfValue: boolean): void;
    startFailed(runner: Runner, failure: Failure, source: Lifetime): void;
  };
  emit(event: HostEvent): void;
  availabilityChanged(runner: Runner): void;
  fail(error: unknown, source: Lifetime, wasReported?: boolean): boolean;
  stopped(service: Lifetime, failure: Failure | undefined): void;
}

/**
 * One service in one host. It goes from `down` through `opening` and `up` to `closing`, and round
 * again, in a new lifetime, each time that it or one of its needs is reopened.
 */
export class Runner implements Supervisor, RunOwner {
  readonly definition: Definition;
  /** Its place in an order in which each service follows its needs. */
  readonly rank: number;
  readonly dependents: Runner[] = [];
  readonly recovery: Recovery | undefined;
  /** The calls of `host.get` that wait for its next value. */
  readonly waiters = new Set<Wait<unknown>>();
  readonly advice =
    'The reopening goes on. In a service that it stops, use the value in its needs.';
  lifetime: Lifetime;
  phase: 'down' | 'opening' | 'up' | 'closing' = 'down';
  status: ServiceHealth['state'] = 'idle';
  restarts = 0;
  value: unknown;
  hasOpened = false;
  /** Whether its value may be handed out. */
  isAvailable = false;
  /** Whether a reopening has called for the end of its present lifetime. */
  isReplaced = false;
  /** Whether its `run`, or that of a service which needs it, has begun. */
  isInUse = false;
  /** Why it stays down: it, or one of its needs, could not be opened again. */
  loss: Failure | undefined;
  readonly #host: ServiceHost;
  readonly #needs: readonly (readonly [key: string, runner: Runner])[];
  /** How many of its needs are not available. */
  #unmet: number;
  /** How many of its dependents are not down. */
  #users = 0;
  /** Present once it is to stop: what the stop tells `onExit`. */
  #leaving: Ending | undefined;
  /** Present while its `reopen` policy keeps it from starting. */
  #pause: { delay: number; stop?: Stop } | undefined;
  #unshare: Stop | undefined;

  constructor(host: ServiceHost, definition: Definition, needs: (readonly [string, Runner])[]) {
    this.definition = definition;
    this.rank = host.runners.size;
    this.recovery = definition.reopen && new Recovery(definition.reopen);
    this.#host = host;
    this.#needs = needs;
    this.#unmet = needs.length;
    for (const [, need] of needs) need.dependents.push(this);
    this.lifetime = this.#newLifetime();
  }

  #newLifetime(): Lifetime {
    const { name, stopTimeout: closeTimeout } = this.definition;
    return openLifetime('service', name, this.#host.lifetime, { closeTimeout, supervisor: this });
  }

  /** Its next value comes only when it and its dependents have let go of the last. */
  waitsFor(): Lifetime[] {
    const affected = this.isReplaced ? withDependents(this) : [];
    return affected.flatMap((each) => (each.isReplaced ? each.lifetime : []));
  }

  get state(): ScopeSnapshot['state'] {
    const { status } = this;
    if (status === 'stopping' || status === 'stopped') return 'closing';
    return status === 'done' ? 'ready' : status;
  }

  get canStart(): boolean {
    const isHeldBack = this.#leaving ?? this.#pause ?? this.loss;
    return this.phase === 'down' && this.#unmet === 0 && !isHeldBack;
  }

  get canStop(): boolean {
    return this.phase !== 'closing' && this.#leaving !== undefined && this.#users === 0;
  }

  get isWanted(): boolean {
    return !this.#leaving && this.status !== 'failed';
  }

  /** The loss of one of its needs. */
  get lossOfNeed(): Failure | undefined {
    return this.#needs.find(([, need]) => need.loss)?.[1].loss;
  }

  #setAvailable(isAvailable: boolean): void {
    if (this.isAvailable !== isAvailable) {
      for (const dependent of this.dependents) dependent.#unmet += isAvailable ? -1 : 1;
    }
    this.isAvailable = isAvailable;
    this.#host.availabilityChanged(this);
  }

  start(): void {
    const host = this.#host;
    const { name: service, start, retry, startTimeout = host.startTimeout } = this.definition;
    const needs = Object.fromEntries(this.#needs.map(([key, need]) => [key, need.value]));
    const { lifetime } = this;
    const startedAt = now();
    this.phase = 'opening';
    for (const [, need] of this.#needs) need.#users++;
    if (this.status === 'idle') this.status = 'starting';
    host.emit({ type: 'starting', service });
    if (this.#leaving) return;

    const work = (scope: Scope): unknown => start?.(scope, needs);
    const onRetry = (error: unknown, delay: number): void => {
      host.emit({ type: 'retrying', service, error, delay });
      host.scheduler.resumeStartsAfter(this);
    };
    acquire(
      lifetime,
      { label: undefined, work, scopeOf, timeout: startTimeout, retry, onRetry },
      {
        willClose: () => !this.hasOpened && lifetime.isOpen && host.scheduler.holdStartsFor(this),
        answer: (ending) => {
          if (ending.status === 'returned') this.#started(ending.value, needs, startedAt);
          else this.#didNotStart(ending, lifetime);
          host.scheduler.resumeStartsAfter(this);
        },
      },
    );
  }

  #started(value: unknown, needs: Record<string, unknown>, startedAt: number): void {
    const host = this.#host;
    const { name: service, run, restart } = this.definition;
    this.phase = 'up';
    this.value = value;
    this.#unshare = share(value);
    if (this.isReplaced) return;
    this.status = 'running';
    if (this.hasOpened) this.restarts++;
    this.hasOpened = true;
    this.recovery?.started();
    host.emit({ type: 'started', service, duration: now() - startedAt });
    // A listener may have failed it, or asked for it to be reopened.
    if (this.status !== 'running') return;
    this.#setAvailable(true);
    if (run && !this.#leaving) {
      this.isInUse = true;
      keepRunning(this.lifetime, (scope) => run(scope, needs, value), restart, this);
    }
    host.scheduler.review(this.dependents);
  }

  #didNotStart(ending: Exclude<Ending, { status: 'returned' }>, source: Lifetime): void {
    if (ending.status === 'cancelled' && (this.#leaving || !source.isOpen)) return;
    const [error, ...ofRollback] = ending.status === 'failed' ? ending.errors : [ending.error];
    this.#host.reopener.startFailed(this, Failure.of(error), source);
    for (const other of ofRollback) report(source, other);
  }

  restarting(error: unknown, delay: number): void {
    this.status = 'restarting';
    this.#host.emit({ type: 'restarting', service: this.definition.name, error, delay });
  }

  restarted(): void {
    if (this.isAvailable) this.status = 'running';
    this.restarts++;
  }

  runEnded(failure: Failure | undefined, lifetime: Lifetime): void {
    if (failure) fail(lifetime, failure);
    else if (this.status === 'running' && lifetime === this.lifetime) this.status = 'done';
  }

  taskFailed(failure: Failure, source: Lifetime, isOfValue: boolean): void {
    decide(this.lifetime, failure);
    this.#host.reopener.workFailed(this, failure, source, isOfValue);
    report(source, failure.error);
  }

  /** Takes it out of use while its policy is asked. */
  suspend(): void {
    this.status = 'restarting';
    this.#setAvailable(false);
  }

  /** Its value stays open until the host stops, since its dependents may still be using it. */
  failForGood({ error }: Failure, source: Lifetime): void {
    const host = this.#host;
    this.markFailed(error);
    if (this.definition.critical !== false) host.fail(error, source, true);
    if (!this.isReplaced) this.#setAvailable(true);
    cancel(this.lifetime);
    host.scheduler.review(this.dependents);
  }

  markFailed(error: unknown): void {
    this.status = 'failed';
    this.#host.emit({ type: 'failed', service: this.definition.name, error });
  }

  lose(failure: Failure): void {
    this.#endPause();
    this.loss = failure;
    this.#setAvailable(false);
  }

  /** Keeps it from starting until `delay` after its value has been released. */
  pauseFor(delay: number): void {
    this.#pause = { delay };
  }

  /** Forgets its past failures, for a reopening on request. */
  resetPolicy(): void {
    this.#endPause();
    this.recovery?.reset();
  }

  #endPause(): void {
    this.#pause?.stop?.();
    this.#pause = undefined;
  }

  /** Has it stop, once its dependents have, and then start again. Its needs must be told first. */
  leaveForNow(outcome: Ending): void {
    this.loss = this.lossOfNeed;
    if (this.status !== 'idle' && !this.loss) this.status = 'restarting';
    if (this.phase !== 'down') {
      this.isReplaced = true;
      this.#leaving ??= outcome;
    }
    this.#setAvailable(false);
  }

  /** Has it stop, once its dependents have. Its value is available until then. */
  leaveForGood(outcome: Ending): void {
    this.#endPause();
    this.#leaving ??= outcome;
  }

  stop(): void {
    const host = this.#host;
    const { name: service } = this.definition;
    const wasDown = this.phase === 'down';
    const startedAt = now();
    this.phase = 'closing';
    this.#unshare?.();
    this.value = this.#unshare = undefined;
    this.#setAvailable(false);
    if (!wasDown) {
      if (host.isStopping && this.status !== 'failed') this.status = 'stopping';
      host.emit({ type: 'stopping', service });
    }
    close(this.lifetime, host.rollback ?? this.#leaving, (failure) => {
      if (host.isStopping) this.#end(failure);
      else this.#renew(failure);
      if (wasDown) return;
      host.emit({ type: 'stopped', service, duration: now() - startedAt });
      const unused = this.#needs.map(([, need]) => need).filter((need) => --need.#users === 0);
      host.scheduler.review([...unused.reverse(), this]);
    });
  }

  #end(failure: Failure | undefined): void {
    this.#host.stopped(this.lifetime, failure);
    if (failure) this.markFailed(failure.error);
    if (this.status !== 'failed') this.status = 'stopped';
  }

  #renew(failure: Failure | undefined): void {
    const old = this.lifetime;
    this.phase = 'down';
    this.isReplaced = false;
    this.#leaving = undefined;
    this.lifetime = this.#newLifetime();
    if (this.#pause) {
      this.#pause.stop = startTimer(this.#pause.delay, () => {
        this.#pause = undefined;
        this.#host.scheduler.review([this]);
      });
    }
    // Last, since a listener may call the host.
    if (failure) report(old, failure.error);
  }
}

/** A service and all that need it, however indirectly, each after its needs. */
export function withDependents(runner: Runner): Runner[] {
  const reached = new Set([runner]);
  for (const { dependents } of reached) for (const dependent of dependents) reached.add(dependent);
  return [...reached].sort((a, b) => a.rank - b.rank);
}
