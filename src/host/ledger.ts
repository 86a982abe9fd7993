import {
  activitiesIn,
  DONE,
  Failure,
  report,
  Wait,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';

/** An error that `wait()` will reject with. */
export interface HostFault {
  readonly error: unknown;
  readonly source: Lifetime;
  /** Whether it has also gone to `onError`. */
  readonly wasReported: boolean;
}

/** What has gone wrong in a host, and who is to hear of it when the host has stopped. */
export class Ledger {
  /** The first failure of a start or of a critical service. */
  failure: HostFault | undefined;
  /** The first reason for every service that has yet to stop to roll back. */
  rollback: Ending | undefined;
  /** Whether somebody has called `wait()`. */
  isAwaited = false;
  readonly #host: Lifetime;
  /** Exists if a call of `stop()` began the stop, and will throw these. */
  #ofStop: HostFault[] | undefined;
  /** Exists until the host has stopped. */
  #callbacks: (() => void)[] | undefined = [];

  constructor(host: Lifetime) {
    this.#host = host;
  }

  get faults(): HostFault[] {
    return [this.failure ?? [], this.#ofStop ?? []].flat();
  }

  /** Returns whether the failure is the first, and in time for `wait()`. */
  fail(failure: HostFault): boolean {
    if (this.failure || !this.#callbacks) return false;
    this.failure = failure;
    this.rollback = Failure.of(failure.error);
    return true;
  }

  failToStop(source: Lifetime, failure: Failure): void {
    this.rollback ??= failure;
    if (!this.#ofStop) return report(source, failure.error);
    for (const error of failure.errors) this.#ofStop.push({ error, source, wasReported: false });
  }

  /** For the call of `stop()` that begins the stop, which throws what fails on the way. */
  takeStop(): Promise<void> {
    const faults: HostFault[] = (this.#ofStop = []);
    const wait = this.waitFor(() => {
      // Whoever is in wait() gets the same errors, so this promise may be left floating.
      if (this.isAwaited) wait.promise.catch(() => {});
      else if (wait.isOver) for (const { source, error } of faults) report(source, error);
      return faults;
    });
    return wait.promise;
  }

  /** Waits until the host has stopped. */
  waitFor(faultsToThrow: () => readonly HostFault[]): Wait<void> {
    const lifetime = this.#host;
    const advice = 'The stop goes on. From inside a service, call stop() without awaiting it.';
    const wait = new Wait<void>({ lifetime, advice, blockers: () => activitiesIn([lifetime]) });
    this.whenStopped(() => {
      const faults = faultsToThrow().map(({ error }) => Failure.of(error, undefined, true));
      wait.settle(faults.length > 0 ? Failure.all(faults) : DONE);
    });
    return wait;
  }

  whenStopped(callback: () => void): void {
    if (this.#callbacks) this.#callbacks.push(callback);
    else callback();
  }

  close(): void {
    const callbacks = this.#callbacks ?? [];
    this.#callbacks = undefined;
    for (const callback of callbacks) callback();
  }
}
