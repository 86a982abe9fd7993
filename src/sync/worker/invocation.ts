import { isObject } from '../../errors/checks.js';
import { DeadlockError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import { Deferred } from '../../time/deferred.js';
import type { Failure } from '../../errors/failure.js';
import type { Call } from './call.js';

/** One call of a callback, running on the caller's thread. */
export class Invocation {
  /** Given when it is sent, so that the numbers follow the order in which the caller runs them. */
  id = 0;
  readonly call: Call;
  outcome: { readonly value: unknown } | Failure | undefined;
  #later: Deferred<void> | undefined;
  #isAwaited = false;

  constructor(call: Call) {
    this.call = call;
  }

  settle(outcome: { readonly value: unknown } | Failure): void {
    this.outcome = outcome;
    if ('error' in outcome && isObject(outcome.error)) {
      (this.call.thrown ??= new Map()).set(outcome.error, this.id);
    }
    this.#later?.resolve();
  }

  get isDeferred(): boolean {
    return this.#later !== undefined;
  }

  /** Returns or throws what the callback did. */
  result(): unknown {
    const outcome = this.outcome as { value: unknown } | Failure;
    if ('error' in outcome) throw outcome.error;
    return outcome.value;
  }

  /**
   * The result as a promise, for a callback that waits for an async call of its own: this thread
   * has to run its event loop for that, and so cannot stay blocked in the callback.
   */
  defer(): PromiseLike<unknown> {
    const { promise } = (this.#later = new Deferred());
    (this.call.deferred ??= []).push(this);
    const result = (): Promise<unknown> => {
      this.#isAwaited = true;
      return promise.then(() => this.result());
    };
    const deferred: Omit<Promise<unknown>, symbol> = {
      // oxlint-disable-next-line unicorn/no-thenable
      then: (onValue, onError) => result().then(onValue, onError),
      catch: (onError) => result().catch(onError),
      finally: (onSettled) => result().finally(onSettled),
    };
    return deferred;
  }

  /** Waits for a deferred callback, and throws if the module has missed its error or its value. */
  async checkReceived(): Promise<void> {
    await this.#later?.promise;
    if (this.#isAwaited || this.result() === undefined) return;
    throw new DeadlockError(
      `A callback of "${plain(this.call.key)}" made an async call on the bridge, so its result ` +
        'could only reach the module as a promise. Make the module await the callback.',
    );
  }
}
