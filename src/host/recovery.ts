import { Failure } from '../kernel/index.js';
import { startRetries, type RetryPolicy } from '../time/backoff.js';

/** Work that lasts this long has recovered, and its next failure starts the policy afresh. */
const HEALTHY_AFTER = 60_000;

/** A `restart` or `reopen` policy, as it applies to one thing that fails now and then. */
export class Recovery {
  readonly #policy: RetryPolicy;
  #nextDelay: ReturnType<typeof startRetries> | undefined;
  #startedAt: number | undefined;

  constructor(policy: RetryPolicy) {
    this.#policy = policy;
  }

  started(): void {
    this.#resetIfRecovered();
    this.#startedAt = performance.now();
  }

  reset(): void {
    this.#nextDelay = undefined;
  }

  /** The milliseconds until the next try, or the failure to give up with. */
  async after(failure: Failure): Promise<number | Failure> {
    this.#resetIfRecovered();
    try {
      return (await (this.#nextDelay ??= startRetries(this.#policy))(failure.error)) ?? failure;
    } catch (policyError) {
      return Failure.all([failure, Failure.of(policyError)]);
    }
  }

  #resetIfRecovered(): void {
    if (performance.now() - (this.#startedAt ?? Infinity) >= HEALTHY_AFTER) this.reset();
    this.#startedAt = undefined;
  }
}
