import { CancelledError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import { cancelled, Promised, type Ending, type Lifetime, type TaskJob } from '../kernel/index.js';
import type { Linked, Queue } from '../list.js';
import { scopeOf } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { afterMicrotasks } from '../time/microtasks.js';
import {
  breakOff,
  endMeansWhole,
  endWrites,
  isBackedUp,
  isInMidBody,
  replaceSilentEnd,
} from './break-off.js';
import {
  endReadWithClient,
  hasHungUp,
  watchClient,
  type Response,
  type Watcher,
} from './exchange.js';
import { interrupt } from './interrupt.js';
import { noticeIfUnread } from './unread.js';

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
  /** Who listened for the response's errors before the work began. Absent if its body needs no guard, or no more. */
  #bystanders: readonly unknown[] | undefined;

  constructor(assignment: Assignment<T>) {
    super();
    this.#assignment = assignment;
    const { response } = assignment;
    // A unit test's response may be no emitter, and a body that is being piped is not the work's.
    if (response.listenerCount?.('unpipe') === 0) this.#bystanders = response.rawListeners('error');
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
    const { response } = this.#assignment;
    if (this.#hangUp || !hasHungUp(response)) return;
    const hangUp = hangUpError(lifetime.name);
    if (!interrupt(lifetime, hangUp)) return;
    this.#hangUp = hangUp;
    if (response.headersSent) this.#breakOff();
  }

  override answer(ending: Ending<T>, lifetime: Lifetime): void {
    const isUnwanted = this.#hangUp && ending.status !== 'failed';
    super.answer(isUnwanted ? cancelled(this.#hangUp) : ending, lifetime);
    this.#watchers?.delete(this);
  }

  override settle(ending: Ending<T>): void {
    const lifetime = this.#lifetime as Lifetime;
    if (ending.status === 'returned') {
      noticeIfUnread(ending.value, lifetime);
      return super.settle(ending);
    }
    // Only a deadline answers while the work still runs.
    const isOverdue = lifetime.phase !== 'closed';
    if (isOverdue) endReadWithClient(this.#assignment.response, lifetime.cancellation?.reason);
    // What the work wrote last may still be on its way through the framework.
    afterMicrotasks(() => {
      super.settle(ending);
      if (this.#bystanders) this.#guardBody(isOverdue);
    });
  }

  /** Keeps a body that the work has left unfinished from passing for a whole one. */
  #guardBody(isOverdue: boolean): void {
    const { response } = this.#assignment;
    if (isOverdue) response.once('close', () => this.#endWrites());
    if (!isInMidBody(response) || hasHungUp(response)) return;
    if (isOverdue && isBackedUp(response)) return this.#breakOff();
    if (endMeansWhole(response)) replaceSilentEnd(response, () => this.#breakOff());
  }

  #breakOff(): void {
    this.#endWrites();
    breakOff(this.#assignment.response, this.#lifetime?.cancellation?.reason);
  }

  /** Does so once. */
  #endWrites(): void {
    const bystanders = this.#bystanders;
    this.#bystanders = undefined;
    if (bystanders)
      endWrites(this.#assignment.response, this.#lifetime?.cancellation?.reason, bystanders);
  }
}
