import { constants } from 'node:os';
import { CancelledError } from '../errors/classes.js';
import { advise, print } from '../errors/console.js';
import { plain } from '../errors/text.js';
import type { Resource, Scope } from '../index.js';
import {
  CancelListener,
  describeStuck,
  fail,
  Failure,
  openLifetime,
  TaskJob,
  type Client,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import { Deferred } from '../time/deferred.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import { immediate } from './clock.js';
import { interrupt } from './interrupt.js';
import type { Program, StopError } from './program.js';
import { setFailureCode } from './stdio.js';

/** A function that is run once, as a command or a batch job. */
export class JobProgram implements Program, Client<unknown> {
  state: Program['state'] = 'running';
  exitCode = 0;
  readonly lifetime: Lifetime;
  readonly #work: Resource<unknown>;
  readonly #stopBegan = new Deferred<void>();
  readonly #ended = new Deferred<unknown[]>();
  /** Present if a stop came in time to prevent the commit. */
  #interruption: Error | undefined;
  #failure: Failure | undefined;
  #hasLostOutput = false;

  constructor(work: Resource<unknown>) {
    this.#work = work;
    this.lifetime = openLifetime('scope', work.name || 'main');
  }

  get stopBegan(): Promise<void> {
    return this.#stopBegan.promise;
  }

  run(): Promise<unknown[]> {
    const { lifetime } = this;
    // oxlint-disable-next-line no-new -- The lifetime holds it.
    new CancelListener(lifetime, () => lifetime.failures && this.#beginStop());
    new TaskJob(lifetime, this).start(async (scope: Scope) => {
      const result = await this.#work(scope);
      // Ctrl+C also ends whatever feeds the job, and Node can tell of that end before the signal.
      await immediate().then(immediate);
      return result;
    }, scopeOf(lifetime));
    return this.#ended.promise;
  }

  /** A job may wait for a signal. More likely, it waits for a promise that nothing will settle. */
  keepAlive(): Stop {
    const { lifetime } = this;
    let stopTimer: Stop | undefined;
    const onIdle = (): void => {
      if (stopTimer && this.state === 'running') {
        const stuck = describeStuck(lifetime);
        advise(
          `idle ${stuck}`,
          `The event loop is empty, but ${stuck} has not finished. If it awaits a promise that nothing will settle, only a signal can end it.`,
        );
      }
      stopTimer = startTimer(NOTICE_AFTER, () => {});
    };
    process.on('beforeExit', onIdle);
    return () => {
      process.off('beforeExit', onIdle);
      stopTimer?.();
    };
  }

  stop(signal?: NodeJS.Signals): void {
    const cause = signal ?? 'a disconnect';
    const reason = new CancelledError(`"${plain(this.lifetime.name)}" was stopped by ${cause}.`);
    if (this.state === 'running' && interrupt(this.lifetime, reason)) {
      this.#interruption = reason;
      if (signal) this.exitCode = 128 + constants.signals[signal];
    }
    this.#beginStop();
  }

  fail(error: unknown): void {
    fail(this.lifetime, Failure.of(error));
    this.#beginStop();
  }

  outputFailed(error: NodeJS.ErrnoException): void {
    if (this.state === 'running' && !this.lifetime.closing?.isCommitting) return this.fail(error);
    // That must not split a commit. But unless the reader has merely left, output was lost.
    if (error.code === 'EPIPE' || this.#hasLostOutput) return;
    this.#hasLostOutput = true;
    setFailureCode();
    print(this.lifetime.path, error);
  }

  /** A commit has no deadline, unless a signal asks for an end. */
  willClose(outcome: Ending): void {
    if (outcome.status !== 'returned') this.#beginStop();
  }

  #beginStop(): void {
    if (this.state === 'running') this.state = 'stopping';
    this.#stopBegan.resolve();
  }

  answer(ending: Ending): void {
    if (ending.status === 'failed') this.#failure = ending;
    else if (this.exitCode === 0 && (this.#interruption ?? ending.status === 'cancelled')) {
      // Nothing else would say that the work was not done.
      this.#failure = Failure.of(ending.status === 'cancelled' ? ending.error : this.#interruption);
    }
    this.state = 'stopped';
    this.#stopBegan.resolve();
    this.#ended.resolve(this.errors().map(({ error }) => error));
  }

  errors(): StopError[] {
    const failures = this.#failure ? [this.#failure] : [...(this.lifetime.failures ?? [])];
    if (failures.length === 0) return [];
    const { errors, sources } = Failure.all(failures);
    return errors.map((error) => ({ error, path: (sources.get(error) ?? this.lifetime).path }));
  }
}
