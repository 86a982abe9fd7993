// The kernel works with callbacks. These are the waits that a user's code can await.

import { close } from './close.js';
import { DONE } from './ending.js';
import { handOn, shareWithOwner } from './escalate.js';
import type { Lifetime, Verdict } from './lifetime.js';
import { rollbackOf } from './outcome.js';
import { CloseOf, idlenessOf } from './targets.js';
import { Wait } from './wait.js';

/** Closes a lifetime. Rejects with its errors, or if a commit was asked for and did not happen. */
export function closeAsync(lifetime: Lifetime, verdict?: Verdict): Promise<void> {
  const wait = new Wait<void>(new CloseOf(lifetime));
  const isFirst = !lifetime.disposed;
  close(lifetime, verdict, (failed) => {
    if (failed && wait.isOver) return handOn(lifetime, failed);
    if (failed) shareWithOwner(lifetime, failed);
    wait.answer(failed ?? (isFirst ? rollbackOf(lifetime) : undefined) ?? DONE);
  });
  return wait.promise;
}

/** Resolves when a scope and its children have no tasks, those started meanwhile included. */
export async function whenIdle(lifetime: Lifetime, signal: AbortSignal | undefined): Promise<void> {
  signal?.throwIfAborted();
  while (lifetime.isBusy) {
    signal?.throwIfAborted();
    const wait = new Wait<void>(idlenessOf(lifetime), undefined, signal);
    const stop = lifetime.whenIdle(() => wait.answer(DONE));
    try {
      await wait.promise;
    } finally {
      stop();
    }
  }
}
