import { onAbort, reasonOf } from '../../time/signal.js';
import type { Stop } from '../../time/timer.js';
import { refusal } from '../close/register.js';
import { cancelled, type Ending, type Failure } from '../failure/ending.js';
import type { Lifetime } from '../tree/lifetime.js';
import type { Client } from './job.js';
import { Opening } from './opening.js';
import { startTry, Tries, type Request } from './tries.js';

/**
 * The one acquisition mechanism. Each try runs in a fresh lifetime, which goes on the owner's stack
 * if it opens and is closed if it does not. The client is answered once.
 */
export function acquire<T, S>(owner: Lifetime, request: Request<T, S>, client: Client<T>): void {
  const { signal, retry } = request;
  const stopped = owner.cancellation ?? (signal?.aborted ? signal : undefined);
  if (stopped) {
    const error = owner.isOpen ? reasonOf(stopped) : refusal(owner, 'acquire a resource');
    return client.answer(cancelled(error), owner);
  }
  if (signal ?? retry) new OpeningTries(request, client).begin(owner);
  // With nothing to follow or repeat, the one try can answer the client itself.
  else startTry(new Opening(owner, request.label, client), request, client);
}

/** The tries at opening one resource, which the caller's signal gives up on. */
class OpeningTries<T, S> extends Tries<T, S> {
  readonly #unfollow: Stop | undefined =
    this.request.signal &&
    onAbort(this.request.signal, (reason) => {
      this.recovery = undefined;
      for (const opening of this.underWay.values()) opening.interrupt(reason);
    });

  protected add(owner: Lifetime): Opening<T> {
    return new Opening(owner, this.request.label, this);
  }

  protected isWanted({ parent }: Lifetime): boolean {
    return !parent?.cancellation;
  }

  protected willAnswer(ending: Ending<T>, last: Lifetime): void {
    if (ending.status === 'returned') this.gone(undefined, last);
  }

  override gone(late: Failure | undefined, lifetime: Lifetime): void {
    super.gone(late, lifetime);
    if (this.underWay.size === 0) this.#unfollow?.();
  }
}
