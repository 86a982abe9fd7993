// The reader's end of every stream: its pulls, its leaving, and how it hears of the end.

import { CancelledError } from '../../errors/classes.js';
import { advise } from '../../errors/console.js';
import { plain, printablePath } from '../../errors/text.js';
import {
  cancelled,
  describeStuck,
  DONE,
  Promised,
  shareWithOwner,
  type Client,
  type Ending,
  type Lifetime,
} from '../../kernel/index.js';
import { Queue, type Linked } from '../../list.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../../time/timer.js';
import { Unheard } from './unheard.js';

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
  /** That of the work, once it has begun, if it is of this copy of the library. */
  protected lifetime: Lifetime | undefined;
  readonly #pulls = new Queue<Pull<T>>();
  #hasStarted = false;
  #leaving: Leaving | undefined;
  /** What every pull gets from now on. */
  #ending: Ending | undefined;
  #unheard: Unheard | undefined;
  #stopNotice: Stop | undefined;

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
      if (this.#ending.status === 'failed') this.#unheard?.heard();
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
      leaving.settle(this.#unheard?.failure ?? DONE);
      if (!mayDrop) this.#unheard?.heard();
    } else if (this.#hasStarted) {
      this.#stopNotice = startTimer(NOTICE_AFTER, () => explainSlowLeaving(this.lifetime));
      this.stop(leaving.reason);
    } else {
      this.answer(cancelled(leaving.reason));
    }
    return leaving.promise;
  }

  /** Told that a pull's error has found its reader gone. */
  missed(): void {
    const { lifetime } = this;
    if (lifetime && this.#ending?.status === 'failed' && !this.#unheard?.failure)
      this.#unheard = new Unheard(this.#ending, lifetime);
  }

  /** @param lifetime - That of the work. Without it, a reader must be waiting for any failure. */
  answer(ending: Ending, lifetime?: Lifetime): void {
    this.#stopNotice?.();
    const leaving = this.#leaving;
    const pulls = this.#pulls;
    this.#ending = leaving && ending.status !== 'returned' ? cancelled(leaving.reason) : ending;
    const first = leaving ?? pulls.oldest;
    if (ending.status === 'failed') {
      if (lifetime && (!first || leaving?.mayDrop)) this.#unheard = new Unheard(ending, lifetime);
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

/** Work that has got as far as its close explains itself. */
function explainSlowLeaving(work: Lifetime | undefined): void {
  if (!work?.isOpen) return;
  const path = printablePath(work);
  const stuck = describeStuck(work);
  advise(
    `leaving ${path}`,
    `The reader of ${path} left ${NOTICE_AFTER / 1000} s ago, and still waits for ${stuck}. Make ` +
      'that heed its signal, or give it a timeout or less grace.',
  );
}
