// The reader's end of every stream: its pulls, its leaving, and how it hears of the end.

import { CancelledError } from '../../errors/classes.js';
import { plain } from '../../errors/text.js';
import {
  cancelled,
  DONE,
  Promised,
  shareWithOwner,
  type Client,
  type Ending,
  type Failure,
  type Lifetime,
} from '../../kernel/index.js';
import { Queue, type Linked } from '../../list.js';
import type { Stop } from '../../time/timer.js';
import { reportUnlessHeard } from './unheard.js';

/** One call of `next()`. As a subclass of `Promised`, it makes an item about a fifth slower. */
class Pull<T> implements Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
  resolve!: (step: IteratorResult<T, undefined>) => void;
  #reject!: (error: unknown) => void;
  readonly promise = new Promise<IteratorResult<T, undefined>>((resolve, reject) => {
    this.resolve = resolve;
    this.#reject = reject;
  });

  /** Tells of the end of the stream. */
  settle(ending: Ending): void {
    if (ending.status === 'returned') this.resolve({ done: true, value: undefined });
    else this.#reject(ending.status === 'failed' ? ending.toThrow() : ending.error);
  }
}

/** The reader's call to leave. */
class Leaving extends Promised<void> {
  readonly reason: Error;
  /** Whether the caller may drop the error, as `for await` does when its body has thrown. */
  readonly mayDrop: boolean;

  constructor(name: string, mayDrop: boolean) {
    super();
    this.reason = new CancelledError(`The reader of "${plain(name)}" has left.`);
    this.mayDrop = mayDrop;
  }
}

const ignore = (): void => {};

/** A subclass makes the items. It gives each to a pull, and then answers once, as a job does. */
export abstract class Outlet<T> implements Client<unknown> {
  protected readonly name: string;
  readonly #pulls = new Queue<Pull<T>>();
  #hasStarted = false;
  #leaving: Leaving | undefined;
  /** What every pull gets from now on. */
  #ending: Ending | undefined;
  /** A failure that no reader has had yet. */
  #unheard: { readonly failure: Failure; readonly heard: Stop } | undefined;

  constructor(name: string) {
    this.name = name;
  }

  /** Told of the first pull. */
  protected abstract start(): void;
  /** Told of each later one. */
  protected abstract resume(): void;
  /** Told that the reader has left a stream that is under way. */
  protected abstract stop(reason: Error): void;

  get isWanted(): boolean {
    return this.#pulls.size > 0;
  }

  protected get hasLeft(): boolean {
    return this.#leaving !== undefined;
  }

  pull(): Promise<IteratorResult<T, undefined>> {
    const pull = new Pull<T>();
    if (this.#ending) {
      this.#unheard?.heard();
      this.#unheard = undefined;
      pull.settle(this.#ending);
      return pull.promise;
    }
    this.#pulls.add(pull);
    if (this.#hasStarted) {
      this.resume();
    } else {
      this.#hasStarted = true;
      this.start();
    }
    return pull.promise;
  }

  /** Answers the oldest pull, which must be there. */
  give(value: T): void {
    const pull = this.#pulls.oldest as Pull<T>;
    this.#pulls.delete(pull);
    pull.resolve({ done: false, value });
  }

  /** Waits until the stream has ended. Only the first call can get an error. */
  leave(mayDrop: boolean): Promise<void> {
    if (this.#leaving) return this.#leaving.promise.catch(ignore);
    const leaving = (this.#leaving = new Leaving(this.name, mayDrop));
    if (this.#ending) {
      if (!mayDrop) this.#unheard?.heard();
      leaving.settle(this.#unheard?.failure ?? DONE);
    } else if (this.#hasStarted) {
      this.stop(leaving.reason);
    } else {
      this.answer(cancelled(leaving.reason));
    }
    return leaving.promise;
  }

  /** @param lifetime - That of the work. Without it, a reader must be waiting for any failure. */
  answer(ending: Ending, lifetime?: Lifetime): void {
    const leaving = this.#leaving;
    const pulls = this.#pulls;
    this.#ending = leaving && ending.status !== 'returned' ? cancelled(leaving.reason) : ending;
    const first = leaving ?? pulls.oldest;
    if (ending.status === 'failed') {
      if (lifetime && (!first || leaving?.mayDrop)) {
        this.#unheard = { failure: ending, heard: reportUnlessHeard(ending, lifetime) };
      }
      first?.settle(lifetime ? shareWithOwner(lifetime, ending) : ending);
    }
    leaving?.settle(DONE);
    for (let pull = pulls.oldest; pull; pull = pulls.oldest) {
      pulls.delete(pull);
      // The others tell of nothing that could be lost, and their reader may be gone.
      if (pull !== first || ending.status !== 'failed') pull.promise.catch(ignore);
      pull.settle(this.#ending);
    }
  }
}
