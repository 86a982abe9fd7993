// The kernel works with callbacks. These are the waits that a user's code can await.

import { unwatch, watch, type Watched } from '../../time/microtasks.js';
import { reasonOf } from '../../time/signal.js';
import { closeOf, idlenessOf } from '../explain/targets.js';
import { Wait } from '../explain/wait.js';
import { DONE, type Ending, type Failure } from '../failure/ending.js';
import { handOn } from '../failure/fail.js';
import { Promised } from '../run/promised.js';
import { Lifetime, type Closer, type Writing } from '../tree/lifetime.js';
import { closeFor } from './close.js';
import { rollbackOf } from './outcome.js';

/** A call of `disposeAsync()`. Most are over too soon to be worth a {@link Wait}. */
class CloseCall extends Promised<void> implements Closer, Watched {
  watchIndex = -1;
  readonly #lifetime: Lifetime;
  readonly #isFirst: boolean;
  #wait: Wait<void> | undefined;

  constructor(lifetime: Lifetime) {
    super();
    this.#lifetime = lifetime;
    this.#isFirst = lifetime.isOpen;
    // The first is told by the close itself.
    if (!this.#isFirst) watch(this);
  }

  provedSlow(): void {
    this.closeIsSlow();
  }

  closeIsSlow(): void {
    if (this.#wait) return;
    this.#wait = new Wait(closeOf(this.#lifetime));
    this.#wait.promise.then(this.resolve, this.reject);
  }

  closed(failure: Failure | undefined, lifetime: Lifetime): void {
    unwatch(this);
    if (failure && this.#wait?.isOver) return handOn(lifetime, failure);
    this.answer(failure ?? (this.#isFirst ? rollbackOf(lifetime) : undefined) ?? DONE, lifetime);
    this.#wait?.settle(DONE);
  }
}

/** Closes a lifetime. Rejects with its errors, or if a commit was asked for and did not happen. */
export function closeAsync(lifetime: Lifetime, outcome?: Ending): Promise<void> {
  const call = new CloseCall(lifetime);
  closeFor(call, lifetime, outcome);
  return call.promise;
}

/** Resolves when a scope and its children have no tasks, those started meanwhile included. */
export async function whenIdle(
  lifetime: Writing<'idleWaiters'>,
  caller: AbortSignal | Lifetime | undefined,
): Promise<void> {
  const checkCaller = (): void => {
    const stopped = caller instanceof Lifetime ? caller.cancellation : caller?.aborted && caller;
    if (stopped) throw reasonOf(stopped);
  };
  checkCaller();
  while (lifetime.busy > 0) {
    checkCaller();
    const waiters = (lifetime.idleWaiters ??= new Set());
    await new Wait<void>(idlenessOf(lifetime), waiters, caller).promise;
  }
}
