import { startRetries, type RetryPolicy } from '../../time/backoff.js';
import { onAbort, waitFor } from '../../time/signal.js';
import { sleep } from '../../time/sleep.js';
import { NOTICE_AFTER, type Stop } from '../../time/timer.js';
import type { Awaitable } from '../../types.js';
import { refusal } from '../close/register.js';
import { cancelled, Failure, type Ending } from '../failure/ending.js';
import { handOn } from '../failure/escalate.js';
import { printRetried, report } from '../failure/report.js';
import type { Label, Lifetime } from '../tree/lifetime.js';
import { cancel, signalFor } from './cancellation.js';
import type { Client } from './job.js';
import { Opening } from './opening.js';
import { Promised } from './promised.js';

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
 * if it opens and is closed if it does not. The client is answered once, and is told that it is
 * `gone` once, when every try that did not open has closed.
 */
export function acquire<T, S>(owner: Lifetime, request: Request<T, S>, client: Client<T>): void {
  // With nothing to follow or repeat, the one try can answer the client itself.
  const isSimple = !request.signal && !request.retry && !owner.cancellation && !client.gone;
  if (isSimple) start(new Opening(owner, request.label, client), request, client);
  else new Acquisition(owner, request, client).begin();
}

function start<T, S>(opening: Opening<T>, request: Request<T, S>, client: Client<T>): void {
  opening.start(request.resource, request.scopeOf(opening.lifetime), request.timeout);
  if (client instanceof Promised) opening.traceTo(client.resolve);
}

/** The tries at opening one resource. */
export class Acquisition<T, S> implements Client<T> {
  readonly #owner: Lifetime;
  readonly #request: Request<T, S>;
  readonly #client: Client<T>;
  /** The tries that have neither opened nor closed yet, oldest first. */
  readonly #tries = new Map<Lifetime, Opening<T>>();
  #unfollow: Stop | undefined;
  #nextDelay: ((error: unknown) => Promise<number | undefined>) | undefined;
  #mayRetry: boolean;
  /** The sum of the delays so far. */
  #paused = 0;
  #isAnswered = false;
  #late: Failure | undefined;
  #wakeNextTry: (() => void) | undefined;

  constructor(owner: Lifetime, request: Request<T, S>, client: Client<T>) {
    this.#owner = owner;
    this.#request = request;
    this.#client = client;
    this.#mayRetry = request.retry !== undefined;
  }

  /** The lifetimes of the tries that are still under way. */
  get tries(): Iterable<Lifetime> {
    return this.#tries.keys();
  }

  begin(): void {
    const owner = this.#owner;
    const { signal } = this.#request;
    if (owner.cancellation || signal?.aborted) {
      const reason = (): unknown => (owner.cancellation ?? signal)?.reason;
      this.#client.answer(
        cancelled(!owner.isOpen ? refusal(owner, 'acquire a resource') : reason()),
        owner,
      );
      return this.#client.gone?.(undefined, owner);
    }
    this.#unfollow =
      signal &&
      onAbort(signal, (reason) => {
        this.#mayRetry = false;
        for (const opening of this.#tries.values()) opening.interrupt(reason);
      });
    start(this.#newTry(owner), this.#request, this.#client);
  }

  /** Cancels the tries, and starts no more. Their functions are still waited for. */
  cancel(reason: unknown): void {
    this.#mayRetry = false;
    for (const lifetime of this.tries) cancel(lifetime, reason);
  }

  #newTry(owner: Lifetime): Opening<T> {
    const opening = new Opening(owner, this.#request.label, this);
    this.#tries.set(opening.lifetime, opening);
    return opening;
  }

  willClose(outcome: Ending, lifetime: Lifetime): void {
    // A try that was answered early has been dealt with, whenever its function ends.
    if (!this.#isAnswered && [...this.tries].at(-1) === lifetime)
      this.#client.willClose?.(outcome, lifetime);
  }

  answer(ending: Ending<T>, lifetime: Lifetime): void {
    const owner = lifetime.parent as Lifetime;
    if (ending.status === 'failed' && this.#mayRetry && !owner.cancellation) {
      // The pause belongs to the next try, so whatever would cancel a try ends the pause too.
      const next = this.#newTry(owner);
      const resource = (scope: S): Promise<T> => this.#retry(ending, next, scope);
      return start(next, { ...this.#request, resource, timeout: undefined }, this.#client);
    }
    this.#isAnswered = true;
    this.#client.answer(ending, lifetime);
    if (ending.status === 'returned') this.gone(undefined, lifetime);
  }

  gone(late: Failure | undefined, lifetime: Lifetime): void {
    this.#tries.delete(lifetime);
    if (late && this.#isAnswered && this.#client.gone) {
      this.#late = this.#late ? Failure.all([this.#late, late]) : late;
    } else if (late) handOn(lifetime, late);
    if (this.#tries.size === 1) this.#wakeNextTry?.();
    if (this.#tries.size > 0) return;
    this.#unfollow?.();
    this.#client.gone?.(this.#late, lifetime);
  }

  async #retry(previous: Failure, opening: Opening<T>, scope: S): Promise<T> {
    const { resource, timeout, onRetry } = this.#request;
    const signal = signalFor(opening.lifetime);
    const [error, ...others] = previous.errors;
    const delay = await this.#consult(previous, error);
    // The policy has dealt with the failure to open, but not with those of the rollback.
    for (const other of new Set([...others, ...(previous.ofCleanups?.errors ?? [])]))
      report(opening.lifetime, other);
    onRetry?.(error, delay);
    this.#explainIfSlow(opening.lifetime, error, delay);
    await sleep(delay, { signal });

    if (timeout !== undefined) opening.limit(timeout);
    // Tries never overlap, and the last may have failed while its function ran on.
    if (this.#tries.size > 1) {
      await waitFor((wake) => ((this.#wakeNextTry = wake), () => {}), signal);
    }
    signal.throwIfAborted();
    return await resource(scope);
  }

  /** A policy consumes the errors that it retries, so one that never gives up would hide them. */
  #explainIfSlow(lifetime: Lifetime, error: unknown, delay: number): void {
    const before = this.#paused;
    this.#paused += delay;
    if (before < NOTICE_AFTER && this.#paused >= NOTICE_AFTER) printRetried(lifetime, error);
  }

  /** The delay before the next try. Throws the ending of the acquisition if there is to be none. */
  async #consult(previous: Failure, error: unknown): Promise<number> {
    let ending = previous;
    try {
      this.#nextDelay ??= startRetries(this.#request.retry as RetryPolicy);
      const delay = await this.#nextDelay(error);
      if (delay !== undefined) return delay;
    } catch (policyError) {
      ending = Failure.all([previous, Failure.of(policyError)]);
    }
    this.#mayRetry = false;
    // oxlint-disable-next-line typescript/only-throw-error
    throw ending;
  }
}
