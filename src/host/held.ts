import { notice } from '../errors/console.js';
import { printablePath, Wait, type Target } from '../kernel/index.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import type { Runner } from './runner.js';

/** The calls of `host.get` that came while their service had no value. */
export class HeldCalls {
  readonly #calls = new Map<Runner, { target: Target; waits: Set<Wait<unknown>> }>();
  #stopNotice: Stop | undefined;

  hold(service: Runner, target: Target): Promise<unknown> {
    const calls = this.#calls.get(service) ?? { target, waits: new Set() };
    this.#calls.set(service, calls);
    return new Wait(calls.target, calls.waits).promise;
  }

  /** For a call that nothing under way would answer. */
  explainIfUnanswered(service: Runner): void {
    this.#stopNotice ??= startTimer(NOTICE_AFTER, () => {
      notice(
        `A get() of ${printablePath(service.lifetime)} has waited for ` +
          `${NOTICE_AFTER / 1000} s, and nothing has called start() on the host.`,
      );
    });
  }

  expectAnswers(): void {
    this.#stopNotice?.();
  }

  resolve(service: Runner, value: unknown): void {
    for (const wait of this.#take(service)) wait.settle({ status: 'returned', value });
  }

  reject(service: Runner, error: unknown): void {
    for (const wait of this.#take(service)) wait.fail(error);
  }

  rejectAll(error: unknown): void {
    this.expectAnswers();
    for (const service of this.#calls.keys()) this.reject(service, error);
  }

  #take(service: Runner): Iterable<Wait<unknown>> {
    const calls = this.#calls.get(service);
    this.#calls.delete(service);
    return calls?.waits ?? [];
  }
}
