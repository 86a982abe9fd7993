import { Deferred } from '../../time/deferred.js';
import type { Ending } from '../failure/ending.js';
import { shareWithOwner } from '../failure/share.js';
import type { Lifetime } from '../tree/lifetime.js';

/** A client that settles a promise. */
export class Promised<T> extends Deferred<T> {
  answer(ending: Ending<T>, lifetime: Lifetime): void {
    if (ending.status === 'failed') shareWithOwner(lifetime, ending);
    this.settle(ending);
  }

  settle(ending: Ending<T>): void {
    if (ending.status === 'returned') this.resolve(ending.value);
    else this.reject(ending.status === 'failed' ? ending.toThrow() : ending.error);
  }
}
