import { now } from '../../platform.js';
import { startRetries, type RetryPolicy } from '../../time/backoff.js';
import { Failure } from '../failure/ending.js';

/** Work that lasts this long has recovered, and its next failure starts the policy afresh. */
const HEALTHY_AFTER = 60_000;

/** A `retry`, `restart` or `reopen` policy, as it applies to one thing that fails now and then. */
export class Recovery {
  readonly #policy: RetryPolicy;
  #nextDelay: ReturnType<typeof startRetries> | undefined;
  #startedAt: number | undefined;

  constructor(policy: RetryPolicy) {
    this.#policy = policy;
  }

  started(): void {
    this.#resetIfRecovered();
    this.#startedAt = now();
  }

  reset(): void {
    this.#nextDelay = undefined;
  }

  /** Asks the policy about `error`. Gives the delay until the next try, or the failure to end with. */
  async after(failure: Failure, error: unknown): Promise<number | Failure> {
    this.#resetIfRecovered();
    try {
      return (await (this.#nextDelay ??= startRetries(this.#policy))(error)) ?? failure;
    } catch (policyError) {
      return Failure.all([failure, Failure.of(policyError)]);
    }
  }

  #resetIfRecovered(): void {
    if (this.#startedAt === undefined) return;
    if (now() - this.#startedAt >= HEALTHY_AFTER) this.reset();
    this.#startedAt = undefined;
  }
}
