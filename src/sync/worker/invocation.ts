import { isObject } from '../../errors/checks.js';
import { DeadlockError } from '../../errors/classes.js';
import { combine } from '../../errors/combine.js';
import { plain } from '../../errors/text.js';
import { Deferred } from '../../time/deferred.js';
import type { Thrown } from '../../errors/thrown.js';
import type { Call } from './call.js';
import type { Loans } from './store.js';

export type Outcome = { readonly value: unknown } | Thrown;

/** One call of a callback, running on the caller's thread. */
export class Invocation {
  /** Given when it is sent, so that the numbers follow the order in which the caller runs them. */
  id = 0;
  readonly call: Call;
  /** The instances among its arguments, whose methods the caller can use until it ends. */
  readonly originals: Loans = new Set();
  outcome: Outcome | undefined;
  #later: Deferred<void> | undefined;
  #isAwaited = false;

  constructor(call: Call) {
    this.call = call;
  }

  settle(outcome: Outcome): void {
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
    const outcome = this.outcome as Outcome;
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

  /** Waits for a deferred callback. Gives its outcome, if the module has not asked for that. */
  async missed(): Promise<Outcome | undefined> {
    await this.#later?.promise;
    return this.#isAwaited ? undefined : this.outcome;
  }
}

/**
 * Waits for the deferred callbacks of a call. Gives the failure that must take the place of its
 * own outcome, if the module has gone on without one of theirs.
 */
export async function checkDeferred(call: Call, own: Outcome): Promise<Thrown | undefined> {
  const outcomes = await Promise.all((call.deferred ?? []).map((each) => each.missed()));
  const missed = outcomes.filter((outcome) => outcome !== undefined);
  if (missed.length === 0) return undefined;
  const errors = [...missed, own].flatMap((each) => ('error' in each ? [each.error] : []));
  // A module that stopped at one callback's error had no use for the values of the others.
  const hasStopped = 'error' in own && call.thrown?.has(own.error);
  if (hasStopped || missed.every((each) => 'error' in each)) return { error: combine(errors) };
  const isOfNothing = missed.every((each) => 'value' in each && each.value === undefined);
  call.hasIgnoredPromise = isOfNothing && errors.length === 0;
  return call.hasIgnoredPromise ? undefined : { error: unawaitedError(call, errors) };
}

export function unawaitedError({ label }: Call, errors: unknown[]): Error {
  return new DeadlockError(
    `A callback of "${plain(label)}" made an async call on the bridge, so its result could ` +
      'only reach the module as a promise. Make the module await the callback, or make that call ' +
      'on a second bridge.',
    errors.length > 0 ? { cause: combine(errors) } : undefined,
  );
}
