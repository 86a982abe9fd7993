import type { RetryPolicy } from '../../time/backoff.js';
import { onAbort, waitFor } from '../../time/signal.js';
import { sleep } from '../../time/sleep.js';
import { NOTICE_AFTER, type Stop } from '../../time/timer.js';
import type { Awaitable } from '../../types.js';
import { refusal } from '../close/register.js';
import { cancelled, type Ending, type Failure } from '../failure/ending.js';
import { handOn } from '../failure/fail.js';
import { printRetried, report } from '../failure/report.js';
import type { Label, Lifetime } from '../tree/lifetime.js';
import { EXPIRED, signalFor } from './cancellation.js';
import type { Client } from './job.js';
import { Opening } from './opening.js';
import { Promised } from './promised.js';
import { Recovery } from './recovery.js';

/** What to open, and how. `S` is the public face of a lifetime, of which the kernel knows nothing. */
export interface Request<T, S> {
  readonly label: Label;
  readonly resource: (scope: S) => Awaitable<T>;
  readonly scopeOf: (lifetime: Lifetime) => S;
  readonly signal?: AbortSignal | undefined;
  readonly timeout?: number | undefined;
  readonly retry?: RetryPolicy | undefined;
  readonly onRetry?: (error: unknown, delay: number) => void;
}

/**
 * The one acquisition mechanism. Each try runs in a fresh lifetime, which goes on the owner's stack
 * if it opens and is closed if it does not. The client is answered once.
 */
export function acquire<T, S>(owner: Lifetime, request: Request<T, S>, client: Client<T>): void {
  const { signal, retry } = request;
  if (owner.cancellation || signal?.aborted) {
    const stopped = owner.cancellation ?? signal;
    const error: unknown = owner.isOpen ? stopped?.reason : refusal(owner, 'acquire a resource');
    return client.answer(cancelled(error), owner);
  }
  // With nothing to follow or repeat, the one try can answer the client itself.
  const tries = (signal ?? retry) && new Tries(request, client);
  start(tries ? tries.next(owner) : new Opening(owner, request.label, client), request, client);
}

function start<T, S>(opening: Opening<T>, request: Request<T, S>, client: Client<T>): void {
  opening.start(request.resource, request.scopeOf(opening.lifetime), request.timeout);
  if (client instanceof Promised) opening.traceTo(client.resolve);
}

/** The tries at opening one resource. */
class Tries<T, S> implements Client<T> {
  readonly #request: Request<T, S>;
  readonly #client: Client<T>;
  /** Those that have neither opened nor closed yet, oldest first. */
  readonly #underWay = new Map<Lifetime, Opening<T>>();
  readonly #unfollow: Stop | undefined;
  /** Present while a failure may be followed by another try. */
  #recovery: Recovery | undefined;
  /** The sum of the delays so far. */
  #paused = 0;
  #wakeNextTry: (() => void) | undefined;

  constructor(request: Request<T, S>, client: Client<T>) {
    this.#request = request;
    this.#client = client;
    this.#recovery = request.retry && new Recovery(request.retry);
    this.#unfollow =
      request.signal &&
      onAbort(request.signal, (reason) => {
        this.#recovery = undefined;
        for (const opening of this.#underWay.values()) opening.interrupt(reason);
      });
  }

  next(owner: Lifetime): Opening<T> {
    const opening = new Opening(owner, this.#request.label, this);
    this.#underWay.set(opening.lifetime, opening);
    return opening;
  }

  willClose(outcome: Ending, lifetime: Lifetime): void {
    this.#client.willClose?.(outcome, lifetime);
  }

  answer(ending: Ending<T>, lifetime: Lifetime): void {
    const owner = lifetime.parent as Lifetime;
    const recovery = this.#recovery;
    if (ending.status === 'failed' && recovery && !owner.cancellation) {
      // The pause belongs to the next try, so whatever would cancel a try ends the pause too.
      const next = this.next(owner);
      const resource = (scope: S): Promise<T> => this.#retry(recovery, ending, next, scope);
      return start(next, { ...this.#request, resource, timeout: undefined }, this.#client);
    }
    this.#client.answer(ending, lifetime);
    if (ending.status === 'returned') this.gone(undefined, lifetime);
  }

  gone(late: Failure | undefined, lifetime: Lifetime): void {
    this.#underWay.delete(lifetime);
    if (late) handOn(lifetime, late);
    if (this.#underWay.size === 1) this.#wakeNextTry?.();
    if (this.#underWay.size === 0) this.#unfollow?.();
  }

  async #retry(recovery: Recovery, previous: Failure, opening: Opening<T>, scope: S): Promise<T> {
    const { resource, timeout = Infinity, onRetry } = this.#request;
    const signal = signalFor(opening.lifetime);
    const [error, ...others] = previous.errors;
    const delay = await recovery.after(previous, error);
    if (typeof delay !== 'number') {
      this.#recovery = undefined;
      throw delay;
    }
    // The policy has dealt with the failure to open, but not with those of the rollback.
    for (const other of new Set([...others, ...(previous.ofCleanups?.errors ?? [])]))
      report(opening.lifetime, other);
    onRetry?.(error, delay);
    this.#explainIfSlow(opening.lifetime, error, delay);
    await sleep(delay, { signal });

    // Tries never overlap, and the last may have failed while its function ran on. Its own timeout
    // will end that, and only its rollback counts against this try.
    const [earlier] = this.#underWay.keys();
    if (this.#underWay.size > 1) {
      opening.limit(timeout, (earlier as Lifetime).pressure & EXPIRED ? 0 : timeout);
      await waitFor((wake) => ((this.#wakeNextTry = wake), () => {}), signal);
    }
    signal.throwIfAborted();
    opening.limit(timeout);
    return await resource(scope);
  }

  /** A policy consumes the errors that it retries, so one that never gives up would hide them. */
  #explainIfSlow(lifetime: Lifetime, error: unknown, delay: number): void {
    const before = this.#paused;
    this.#paused += delay;
    if (before < NOTICE_AFTER && this.#paused >= NOTICE_AFTER) printRetried(lifetime, error);
  }
}
