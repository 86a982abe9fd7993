// The one mechanism behind `all`, `any`, `map` and `forEach`.

import {
  badArgument,
  checkCount,
  checkDuration,
  checkFunction,
  checkName,
  checkOptions,
  mismatch,
} from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
import {
  addTask,
  cancelled,
  close,
  Failed,
  fault,
  giveUpOn,
  guard,
  handOn,
  isEchoOf,
  openLifetime,
  printablePath,
  Promised,
  refusal,
  report,
  verdictOf,
  whenCancelled,
  type Client,
  type Ending,
  type Lifetime,
} from '../kernel/index.js';
import { toArray } from '../list.js';
import { excuse } from './dropped.js';
import type { Scope } from './scope.js';
import { checkItems, Source, type Items, type Sink } from './source.js';
import type { Face, GroupOptions, Resource } from './types.js';

type Mode = 'all' | 'any' | 'map' | 'forEach';
type Work<Item> = (scope: Scope, item: Item, index: number) => unknown;

const CHECKS = {
  name: checkName,
  concurrency: checkCount,
  grace: checkDuration,
  timeout: checkDuration,
};

/** Checks an array before anything starts. What another iterable gives is checked as it comes. */
export function checkWorks<Works>(works: Works): Works {
  checkItems('works', works);
  if (Array.isArray(works)) {
    for (const [index, work] of works.entries()) checkFunction(`works[${index}]`, work);
  }
  return works;
}

/** @param work - Absent if each item is itself the function to run. */
export function runGroup<Item>(
  owner: Lifetime,
  mode: Mode,
  items: Items<Item>,
  work: Work<Item> | undefined,
  face: Face,
  options: GroupOptions | undefined,
): Promise<unknown> {
  checkItems('items', items);
  checkOptions(options, CHECKS);
  if (owner.disposed) return Promise.reject(refusal(owner, 'start a group'));
  if (owner.cancellation) return Promise.reject(owner.cancellation.reason);
  return new Group(owner, mode, items, work, face, { ...options }).run();
}

/** A lifetime whose members are the items' tasks. */
class Group<Item> implements Sink<Item> {
  readonly #lifetime: Lifetime;
  readonly #mode: Mode;
  readonly #source: Source<Item>;
  readonly #work: Work<Item> | undefined;
  readonly #face: Face;
  readonly #options: GroupOptions;
  readonly #result = new Promised<unknown>();
  readonly #values: unknown[] = [];
  readonly #failures: Failed[] = [];
  #state: 'open' | 'stopping' | 'settled' = 'open';
  #started = 0;
  /** How many tasks have not answered yet. */
  #pending = 0;
  /** Why some item has no result, if that is no failure. */
  #cancellation: Ending<never> | undefined;
  /** In `any`: the first task to return. It has won if it closes without an error. */
  #leader: Lifetime | undefined;

  constructor(
    owner: Lifetime,
    mode: Mode,
    items: Items<Item>,
    work: Work<Item> | undefined,
    face: Face,
    options: GroupOptions,
  ) {
    this.#lifetime = openLifetime('task', options.name ?? mode, owner);
    this.#mode = mode;
    this.#source = new Source(items, this);
    this.#work = work;
    this.#face = face;
    this.#options = options;
  }

  run(): Promise<unknown> {
    whenCancelled(this.#lifetime, (reason) => {
      if (this.#source.hasMore) this.#cancellation ??= cancelled(reason);
      this.#stop();
      // Not from inside the cancellation, which may itself come from inside `advance`.
      void Promise.resolve().then(() => this.#advance());
    });
    this.#advance();
    return this.#result.promise;
  }

  /** Fills the free slots, or settles if nothing is left to do. */
  #advance(): void {
    const source = this.#source;
    const { concurrency = Infinity } = this.#options;
    while (source.state === 'ready' && this.#pending < concurrency && !this.#leader) source.pull();
    if (this.#pending > 0 || source.state !== 'done' || this.#state === 'settled') return;
    this.#settle(this.#ending());
  }

  pulled(): void {
    this.#advance();
  }

  take(item: Item): void {
    const { grace, timeout } = this.#options;
    // A pull cannot be taken back, so an item that comes after a cancellation counts as begun.
    const isInGrace = this.#state === 'stopping' && grace && this.#failures.length === 0;
    if (this.#state !== 'open' && !isInGrace) return this.#drop(item);
    const index = this.#started++;
    const work = this.#work;
    if (!work && typeof item !== 'function') {
      return this.sourceFailed(mismatch(`works[${index}]`, 'a function', item));
    }
    const client: Client<unknown> = {
      answer: (ending, task) => this.#answered(index, ending, task),
      willClose: this.#willClose,
      isPrompt: true,
    };
    const label = work ?? (item as Resource<unknown>);
    const job = addTask(
      this.#lifetime,
      label,
      this.#mode === 'any' ? { ...client, gone: keepCleanupErrors } : client,
      'needed',
      this.#options,
    );
    const { lifetime } = job;
    this.#pending++;
    if (this.#leader) this.#lose(lifetime);
    job.start(
      work ? (scope) => work(scope, item, index) : (item as Resource<unknown>),
      this.#face(lifetime),
      timeout,
    );
    if (this.#mode !== 'any') job.traceTo(this.#result.resolve);
  }

  #drop(item: Item): void {
    const message = `${printablePath(this.#lifetime)} had ended when its input gave one more item, so that was not handled.`;
    report(this.#lifetime, Object.assign(new CancelledError(message), { item }));
  }

  sourceFailed(error: unknown): void {
    const { cancellation, serial } = this.#lifetime;
    if (cancellation && isEchoOf(cancellation.reason, error, serial)) return;
    // Even where another item wins, this is no loser's failure.
    const failed = new Failed([fault(error, true)]);
    if (this.#state === 'settled') return handOn(this.#lifetime, failed);
    this.#failures.push(failed);
    this.#abort({ cause: error });
  }

  /** Acts when an item's function ends, since its cleanups can take any time. */
  readonly #willClose = (status: Ending<unknown>['status'], task: Lifetime): void => {
    if (this.#mode !== 'any') {
      if (status === 'failed') this.#stop();
    } else if (
      status === 'returned' &&
      !this.#leader &&
      verdictOf(task)?.status !== 'failed' &&
      !this.#losers.has(task)
    ) {
      this.#leader = task;
      for (const other of toArray(this.#lifetime.members)) if (other !== task) this.#lose(other);
    }
  };

  readonly #losers = new WeakSet<Lifetime>();

  #lose(task: Lifetime): void {
    this.#losers.add(task);
    giveUpOn(task, new CancelledError(`${printablePath(this.#leader as Lifetime)} came first.`));
  }

  #answered(index: number, ending: Ending<unknown>, task: Lifetime): void {
    this.#pending--;
    if (this.#state === 'settled') {
      if (ending.status === 'failed') keepCleanupErrors(ending, task);
      return;
    }
    if (ending.status === 'failed') this.#failures.push(ending);
    else if (ending.status === 'cancelled') this.#cancellation ??= ending;
    else if (this.#mode !== 'forEach') this.#values[index] = ending.value;

    if (task === this.#leader) {
      if (ending.status === 'returned') return this.#win(ending);
      this.#leader = undefined;
    } else if (this.#mode !== 'any' && ending.status !== 'returned') {
      this.#abort(ending.status === 'failed' ? { cause: ending.first.error } : undefined);
    }
    this.#advance();
  }

  #win(ending: Ending<unknown>): void {
    for (const failed of this.#failures) keepCleanupErrors(failed, this.#lifetime);
    this.#stop();
    this.#settle(ending);
  }

  /** Gives up on the other items, since the group can no longer have a result. */
  #abort(options: ErrorOptions | undefined): void {
    if (!options && this.#lifetime.cancellation) return;
    const message = `${printablePath(this.#lifetime)} lost an item, so the others were cancelled.`;
    giveUpOn(this.#lifetime, new CancelledError(message, options));
  }

  /** Starts nothing more, and closes the input. */
  #stop(): void {
    if (this.#state !== 'open') return;
    this.#state = 'stopping';
    const isPulling = this.#source.state === 'pulling';
    const closeInput = this.#source.stop();
    if (!closeInput) return;
    // A generator closes only after its pending pull, which an idle queue may never answer.
    if (isPulling)
      return guard(
        () => Promise.resolve().then(closeInput),
        (error) => this.sourceFailed(error),
      );
    const client: Client<unknown> = {
      answer: (ending) => {
        this.#pending--;
        if (ending.status === 'failed') this.sourceFailed(ending.error);
        this.#advance();
      },
    };
    this.#pending++;
    addTask(this.#lifetime, 'input', client, 'cleanup').start(closeInput, undefined);
  }

  #ending(): Ending<unknown> {
    if (this.#failures.length > 0) return new Failed(this.#failures);
    if (this.#cancellation) return this.#cancellation;
    if (this.#mode !== 'any') {
      return { status: 'returned', value: this.#mode === 'forEach' ? undefined : this.#values };
    }
    return new Failed([fault(badArgument('any() needs at least one function.', RangeError))]);
  }

  /** Answers now. The owner's close still waits for any loser, or any item past its timeout. */
  #settle(ending: Ending<unknown>): void {
    const lifetime = this.#lifetime;
    this.#state = 'settled';
    if (ending.status === 'cancelled' && this.#options.grace !== undefined)
      excuse(lifetime.parent as Lifetime);
    this.#result.answer(ending, lifetime);
    close(lifetime, undefined, (late) => late && handOn(lifetime, late));
  }
}

/** A loser's own failure is consumed, but not that of its cleanup. */
function keepCleanupErrors(failed: Failed | undefined, source: Lifetime): void {
  if (failed?.ofCleanups) handOn(source, failed.ofCleanups);
}
