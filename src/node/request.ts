import { CancelledError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  cancelled,
  giveUpOn,
  Promised,
  type Ending,
  type Lifetime,
  type TaskJob,
} from '../kernel/index.js';
import type { Linked, Queue } from '../list.js';
import { scopeOf } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { hasHungUp, watchClient, type Response, type Watcher } from './exchange.js';

/** The checked arguments of `runRequest`. They may come from another copy of the library. */
export interface Assignment<T> {
  readonly response: Response;
  readonly work: Resource<T>;
  readonly name: string;
  readonly timeout: number | undefined;
  readonly grace: number | undefined;
}

export function hangUpError(name: string): Error {
  return new CancelledError(`The client of "${plain(name)}" has gone.`);
}

/** The work for one request, which is given up on when its client goes. */
export class Request<T> extends Promised<T> implements Watcher {
  older: Linked | undefined;
  newer: Linked | undefined;
  readonly #assignment: Assignment<T>;
  #lifetime: Lifetime | undefined;
  #watchers: Queue<Watcher> | undefined;
  #hangUp: Error | undefined;

  constructor(assignment: Assignment<T>) {
    super();
    this.#assignment = assignment;
  }

  /** @param job - One whose client this is. */
  run(job: TaskJob<T>): Promise<T> {
    const { response, work, timeout } = this.#assignment;
    this.#lifetime = job.lifetime;
    this.#watchers = watchClient(response, this);
    job.start(work, scopeOf(job.lifetime), timeout);
    return this.promise;
  }

  disconnected(): void {
    const lifetime = this.#lifetime as Lifetime;
    // Once a cleanup has run, it may have committed, and the answer must agree with that.
    const isDecided = lifetime.closing?.isCommitting ?? !lifetime.isOpen;
    if (isDecided || !hasHungUp(this.#assignment.response)) return;
    giveUpOn(lifetime, (this.#hangUp ??= hangUpError(lifetime.name)));
  }

  override answer(ending: Ending<T>, lifetime: Lifetime): void {
    const isUnwanted = this.#hangUp && ending.status !== 'failed';
    super.answer(isUnwanted ? cancelled(this.#hangUp) : ending, lifetime);
    this.#watchers?.delete(this);
  }
}
