import { printablePath, type Lifetime } from '../kernel/index.js';
import { Deferred } from '../time/deferred.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';

interface Wanted {
  readonly lifetime: Lifetime;
}

/** The calls of `host.get` that came while their service had no value. */
export class HeldCalls {
  readonly #calls = new Map<Wanted, Deferred<unknown>>();
  #stopNotice: Stop | undefined;

  /** @param isHostIdle - If so, nothing is under way that would answer the call. */
  hold(service: Wanted, isHostIdle: boolean): Promise<unknown> {
    const call = this.#calls.get(service) ?? new Deferred();
    this.#calls.set(service, call);
    if (isHostIdle) {
      this.#stopNotice ??= startTimer(NOTICE_AFTER, () => {
        console.error(
          `[tenure] A get() of ${printablePath(service.lifetime)} has waited for ` +
            `${NOTICE_AFTER / 1000} s, and nothing has called start() on the host.`,
        );
      });
    }
    return call.promise;
  }

  expectAnswers(): void {
    this.#stopNotice?.();
  }

  resolve(service: Wanted, value: unknown): void {
    this.#calls.get(service)?.resolve(value);
    this.#calls.delete(service);
  }

  reject(service: Wanted, error: unknown): void {
    this.#calls.get(service)?.reject(error);
    this.#calls.delete(service);
  }

  rejectAll(error: unknown): void {
    this.expectAnswers();
    for (const service of this.#calls.keys()) this.reject(service, error);
  }
}
