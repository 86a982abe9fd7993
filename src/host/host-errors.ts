import { Failure, report, type Lifetime } from '../kernel/index.js';

/** An error that `wait()` will reject with. */
export interface HostError {
  readonly error: unknown;
  readonly source: Lifetime;
  /** Whether it has also gone to `onError`. */
  readonly wasReported: boolean;
}

/** What has gone wrong in a host, and who is to hear of it when the host has stopped. */
export class HostErrors {
  /** The first failure of a start or of a critical service. */
  first: HostError | undefined;
  /** The first failure to stop a service. */
  #ofFirstStop: Failure | undefined;
  /** Exists if a call of `stop()` began the stop, and will throw these. */
  ofStop: HostError[] | undefined;

  get all(): HostError[] {
    return [this.first ?? [], this.ofStop ?? []].flat();
  }

  /** The reason for every service that has yet to stop to roll back. */
  get rollback(): Failure | undefined {
    return this.first ? Failure.of(this.first.error) : this.#ofFirstStop;
  }

  failToStop(source: Lifetime, failure: Failure): void {
    this.#ofFirstStop ??= failure;
    if (!this.ofStop) return report(source, failure.error);
    for (const error of failure.errors) this.ofStop.push({ error, source, wasReported: false });
  }
}
