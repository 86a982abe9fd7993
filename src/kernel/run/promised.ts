import { Deferred } from '../../time/deferred.js';
import type { Ending } from '../failure/ending.js';
import { shareWithOwner } from '../failure/share.js';
import type { Lifetime } from '../tree/lifetime.js';

/** A client that settles a promise. */
export class Promised<T> extends Deferred<T> {
  get givesResult(): boolean {
    return true;
  }

  willStart(job: { traceTo(resolve: (value: never) => void): void }): void {
    job.traceTo(this.resolve);
  }

  /** @param scope - The caller's, if that is not the owner of the work. */
  answer(ending: Ending<T>, lifetime: Lifetime, scope?: Lifetime): void {
    this.settle(ending.status === 'failed' ? shareWithOwner(lifetime, ending, scope) : ending);
  }

  settle(ending: Ending<T>): void {
    if (ending.status === 'returned') this.resolve(ending.value);
    else this.reject(ending.status === 'failed' ? ending.toThrow() : ending.error);
  }
}
