// The one retry loop, for openings and for tasks.

import type { RetryPolicy } from '../../time/backoff.js';
import { waitFor } from '../../time/signal.js';
import { sleep } from '../../time/sleep.js';
import { NOTICE_AFTER } from '../../time/timer.js';
import type { Awaitable } from '../../types.js';
import type { Ending, Failure } from '../failure/ending.js';
import { printRetried, report } from '../failure/report.js';
import type { Label, Lifetime } from '../tree/lifetime.js';
import { EXPIRED, signalFor } from './cancellation.js';
import { tellGone, type Client, type Job } from './job.js';
import { Recovery } from './recovery.js';

/** What to run, and how. `S` is the public face of a lifetime, of which the kernel knows nothing. */
export interface Request<T, S> {
  readonly label: Label;
  readonly work: (scope: S) => Awaitable<T>;
  readonly scopeOf: (lifetime: Lifetime) => S;
  readonly signal?: AbortSignal | undefined;
  readonly timeout?: number | undefined;
  readonly retry?: RetryPolicy | undefined;
  readonly onRetry?: (error: unknown, delay: number) => void;
}

/** Starts the only try, or one of several. */
export function startTry<T, S>(job: Job<T>, request: Request<T, S>, client: Client<T>): void {
  client.willStart?.(job);
  job.start(request.work, request.scopeOf(job.lifetime), request.timeout);
}

/**
 * Stands between a client and the tries at its work, each of which is a job of the same owner. The
 * pause before a try belongs to that try, so whatever would cancel the work ends the pause too.
 */
export abstract class Tries<T, S, R extends Request<T, S> = Request<T, S>> implements Client<T> {
  readonly expectsAwaiter: boolean | undefined;
  readonly givesResult: boolean | undefined;
  protected readonly request: R;
  /** Those that have neither opened nor closed yet, oldest first. */
  protected readonly underWay = new Map<Lifetime, Job<T>>();
  /** Present while a failure may be followed by another try. */
  protected recovery: Recovery | undefined;
  readonly #client: Client<T>;
  /** Reports the error that the present try was begun for, if the tries end here. */
  #reportRetried: (() => void) | undefined;
  /** The sum of the delays so far. */
  #paused = 0;
  #wakeNextTry: (() => void) | undefined;

  constructor(request: R, client: Client<T>) {
    this.expectsAwaiter = client.expectsAwaiter;
    this.givesResult = client.givesResult;
    this.request = request;
    this.recovery = request.retry && new Recovery(request.retry);
    this.#client = client;
  }

  /** Makes the job for one try. */
  protected abstract add(owner: Lifetime): Job<T>;
  /** Whether the owner of a try that has failed still wants the work done. */
  protected abstract isWanted(failed: Lifetime): boolean;

  /** Told how the last try has ended. */
  protected abstract willAnswer(ending: Ending<T>, last: Lifetime): void;

  begin(owner: Lifetime): void {
    startTry(this.#next(owner), this.request, this.#client);
  }

  #next(owner: Lifetime): Job<T> {
    const job = this.add(owner);
    this.underWay.set(job.lifetime, job);
    return job;
  }

  willClose(outcome: Ending, lifetime: Lifetime): void {
    if (outcome.status === 'returned') this.willCommit();
    this.#client.willClose?.(outcome, lifetime);
  }

  /** A commit that fails may have taken effect, so this try is the last. */
  willCommit(): void {
    this.recovery = this.#reportRetried = undefined;
  }

  /** The close would have to wait for the next try too. */
  willBeGivenUp(): void {
    this.recovery = undefined;
  }

  answer(ending: Ending<T>, lifetime: Lifetime): void {
    const { recovery } = this;
    if (ending.status === 'failed' && recovery && this.isWanted(lifetime)) {
      const next = this.#next(lifetime.parent as Lifetime);
      const work = (scope: S): Promise<T> => this.#retry(recovery, ending, next, scope);
      this.#reportRetried = undefined;
      return startTry(next, { ...this.request, work, timeout: undefined }, this.#client);
    }
    this.recovery = undefined;
    if (ending.status !== 'returned') this.#reportRetried?.();
    this.willAnswer(ending, lifetime);
    this.#client.answer(ending, lifetime);
  }

  gone(late: Failure | undefined, lifetime: Lifetime): void {
    this.underWay.delete(lifetime);
    if (this.underWay.size === 1) this.#wakeNextTry?.();
    // While the tries go on, it is no failure of the client's.
    tellGone(this.recovery ? {} : this.#client, late, lifetime);
  }

  async #retry(recovery: Recovery, previous: Failure, job: Job<T>, scope: S): Promise<T> {
    const { work, timeout = Infinity, onRetry } = this.request;
    const { lifetime } = job;
    const signal = signalFor(lifetime);
    const [error, ...others] = previous.errors;
    // One that is cancelled from the start was cancelled during the try before it.
    const delay = signal.aborted ? previous : await recovery.after(previous, error);
    if (typeof delay !== 'number') {
      this.recovery = undefined;
      throw delay;
    }
    // The policy has dealt with the failure of the work, but not with those of the rollback.
    const kept = new Set([...others, ...(previous.ofCleanups?.errors ?? [])]);
    if (signal.aborted) kept.add(error);
    // One notice stands for all the openings that fail alike. Each task is work of its own.
    const isShown = this.#explainIfSlow(lifetime, error, delay) && !lifetime.onError;
    if (!kept.has(error) && !(isShown && lifetime.kind === 'resource'))
      this.#reportRetried = () => report(lifetime, error);
    for (const other of kept) report(lifetime, other);
    onRetry?.(error, delay);
    await sleep(delay, { signal });

    // Tries never overlap, and the last may have failed while its function ran on. Its own timeout
    // will end that, and only its rollback counts against this try.
    const [earlier] = this.underWay.keys();
    if (this.underWay.size > 1) {
      job.limit(timeout, (earlier as Lifetime).pressure & EXPIRED ? 0 : timeout);
      await waitFor((wake) => ((this.#wakeNextTry = wake), () => {}), signal);
    }
    signal.throwIfAborted();
    job.limit(timeout);
    return await work(scope);
  }

  /** A policy consumes the errors that it retries, so one that never gives up would hide them. */
  #explainIfSlow(lifetime: Lifetime, error: unknown, delay: number): boolean {
    const before = this.#paused;
    this.#paused += delay;
    return before < NOTICE_AFTER && this.#paused >= NOTICE_AFTER && printRetried(lifetime, error);
  }
}
