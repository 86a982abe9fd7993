import { startRetries, type RetryPolicy } from '../time/backoff.js';
import { onAbort } from '../time/signal.js';
import { sleep } from '../time/sleep.js';
import type { Stop } from '../time/timer.js';
import { failed, Job, Promised, type Client, type Ending, type Failed } from './job.js';
import { Lifetime, type Label } from './lifetime.js';
import { refusal } from './ownership.js';
import { report } from './report.js';
import type { AcquireOptions, Resource } from './types.js';

export interface Plan extends Omit<AcquireOptions, 'name'> {
  /** Called when a try has failed, before its rollback. */
  readonly onRollback?: () => void;
  readonly onRetry?: (error: unknown, delay: number) => void;
}

/**
 * The one acquisition mechanism. Each try runs in a fresh lifetime, which goes on the owner's stack
 * if it opens and is closed if it does not.
 */
export function acquire<T>(
  owner: Lifetime,
  label: Label,
  resource: Resource<T>,
  plan: Plan | undefined,
  client: Client<T>,
): void {
  const signal = plan?.signal;
  if (owner.disposed) {
    client.answer({ status: 'cancelled', error: refusal(owner, 'acquire a resource') }, owner);
  } else if (owner.cancellation || signal?.aborted) {
    client.answer({ status: 'cancelled', error: (owner.cancellation ?? signal)?.reason }, owner);
  } else {
    new Acquisition(label, resource, plan, client).begin(owner);
  }
}

class Acquisition<T> implements Client<T> {
  readonly #label: Label;
  readonly #resource: Resource<T>;
  readonly #plan: Plan | undefined;
  readonly #client: Client<T>;
  #job: Job<T> | undefined;
  #unfollow: Stop | undefined;
  #nextDelay: ((error: unknown) => Promise<number | undefined>) | undefined;
  /** The answer, once the policy has given up. */
  #verdict: Failed | undefined;

  constructor(label: Label, resource: Resource<T>, plan: Plan | undefined, client: Client<T>) {
    this.#label = label;
    this.#resource = resource;
    this.#plan = plan;
    this.#client = client;
  }

  begin(owner: Lifetime): void {
    const signal = this.#plan?.signal;
    this.#unfollow = signal && onAbort(signal, (reason) => this.#job?.interrupt(reason));
    this.#try(owner, this.#resource, this.#plan?.timeout);
  }

  #try(owner: Lifetime, work: Resource<T>, timeout?: number): void {
    const job = (this.#job = new Job(new Lifetime('resource', this.#label, owner).join(), this));
    job.start(work, timeout);
    if (this.#client instanceof Promised) job.traceTo(this.#client);
  }

  willClose(): void {
    this.#plan?.onRollback?.();
  }

  answer(ending: Ending<T>, lifetime: Lifetime): void {
    const plan = this.#plan;
    const owner = lifetime.parent as Lifetime;
    const isWanted = !this.#verdict && !owner.cancellation && !plan?.signal?.aborted;
    if (ending.status === 'failed' && plan?.retry && isWanted) {
      return this.#retry(lifetime, ending.errors, plan.retry);
    }
    this.#unfollow?.();
    this.#client.answer(this.#verdict ?? ending, lifetime);
  }

  /** The pause belongs to the next try, so whatever would cancel a try ends the pause too. */
  #retry(previous: Lifetime, errors: readonly unknown[], policy: RetryPolicy): void {
    this.#try(previous.parent as Lifetime, async (scope) => {
      const [error, ...cleanupErrors] = errors;
      const delay = await this.#consult(policy, errors);
      if (delay === undefined) throw this.#verdict?.error;
      // The policy has dealt with the failure to open, but not with those of the rollback.
      for (const cleanupError of cleanupErrors) report(previous, cleanupError);
      this.#plan?.onRetry?.(error, delay);
      await sleep(delay, scope);
      // Tries never overlap, and the last may have failed while its function ran on.
      const { job } = previous;
      if (job) await new Promise<void>((resolve) => (job.onGone = resolve));
      scope.signal.throwIfAborted();
      this.#job?.limit(this.#plan?.timeout ?? Infinity);
      return await this.#resource(scope);
    });
  }

  async #consult(policy: RetryPolicy, errors: readonly unknown[]): Promise<number | undefined> {
    try {
      const delay = await (this.#nextDelay ??= startRetries(policy))(errors[0]);
      if (delay === undefined) this.#verdict = failed(errors);
      return delay;
    } catch (policyError) {
      this.#verdict = failed([...errors, policyError]);
      return undefined;
    }
  }
}
