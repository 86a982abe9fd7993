import { list, plain } from '../errors/text.js';
import { acquire } from '../scope/acquire.js';
import type { Client, Ending } from '../scope/job.js';
import { lifetimeOf, type Lifetime } from '../scope/lifetime.js';
import { report } from '../scope/report.js';
import { stuckIn } from '../scope/stuck.js';
import type { Resource } from '../scope/types.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { onAbort, type SignalOptions } from '../time/signal.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../time/timer.js';
import { nearestMark, runMarked } from './async-stack.js';
import type { LazyOptions } from './lazy.js';
import { Wait, type Waitable } from './wait-graph.js';

/** The attempts in flight, by the mark in their async stacks and by their lazy's lifetime. */
const byMark = new Map<number, Waitable>();
const byLifetime = new WeakMap<Lifetime, Waitable>();
let lastMark = 0;

/** One opening of a lazy, retries included, and the callers who wait for it. */
export class Attempt<T> implements Client<T>, Waitable, Watched {
  slot = -1;
  readonly waitsFor = new Set<Wait>();
  readonly #waiters = new Set<Wait>();
  readonly #mark = ++lastMark;
  readonly #lifetime: Lifetime;
  readonly #resource: Resource<T>;
  readonly #options: LazyOptions;
  readonly #onEnd: (ending: Ending<T>) => void;
  #hasBegun = false;
  #isQueued = false;
  #ending: Ending<T> | undefined;
  #stopNotice: Stop | undefined;

  constructor(
    lifetime: Lifetime,
    resource: Resource<T>,
    options: LazyOptions,
    onEnd: (ending: Ending<T>) => void,
  ) {
    this.#lifetime = lifetime;
    this.#resource = resource;
    this.#options = options;
    this.#onEnd = onEnd;
  }

  get name(): string {
    return this.#lifetime.name;
  }

  /** Runs the factory, once, as soon as what earlier attempts opened has been released. */
  begin(retiring: Promise<unknown> | undefined): void {
    if (this.#hasBegun) return;
    this.#hasBegun = true;
    byMark.set(this.#mark, this);
    byLifetime.set(this.#lifetime, this);
    if ((this.#options.timeout ?? Infinity) === Infinity) watch(this);
    this.#isQueued = retiring !== undefined;
    // The wait is part of the opening, so that the timeout and a cancellation end it too.
    const open: Resource<T> = async (scope) => {
      if (this.#isQueued) {
        await retiring;
        this.#isQueued = false;
        scope.signal.throwIfAborted();
      }
      return await runMarked(this.#mark, this.#resource, scope);
    };
    const { timeout, retry } = this.#options;
    acquire(this.#lifetime, undefined, open, { timeout, retry }, this);
  }

  answer(ending: Ending<T>): void {
    this.#ending = ending;
    byMark.delete(this.#mark);
    byLifetime.delete(this.#lifetime);
    unwatch(this);
    this.#stopNotice?.();
    const isAwaited = this.#waiters.size > 0;
    for (const wait of this.#waiters) wait.end();
    this.#onEnd(ending);
    if (ending.status === 'failed' && !isAwaited) report(this.#lifetime, ending.error);
  }

  /** Each caller waits in an async function of its own, whose stack can tell who awaits it. */
  async wait(options: SignalOptions | undefined): Promise<T> {
    const wait = new Wait(this, this.#waiters);
    const signal = options?.signal;
    const unfollow = signal && onAbort(signal, (error) => wait.end({ error }));
    const declared = attemptOf(lifetimeOf(options));
    if (declared) wait.declare(declared);
    while (!wait.isOver) {
      await wait.nextQuestion();
      if (!wait.isOver) wait.tell(byMark.get(nearestMark()));
    }
    unfollow?.();
    const ending = this.#ending as Ending<T>;
    if (wait.failure) throw wait.failure.error;
    if (ending.status !== 'returned') throw ending.error;
    return ending.value;
  }

  provedSlow(): void {
    this.#stopNotice = startTimer(NOTICE_AFTER, () => {
      const { path } = this.#lifetime;
      const lazies = Array.from(this.waitsFor, ({ target }) => `"${target.name}"`);
      const inside = stuckIn(this.#lifetime).filter((stuck) => stuck.path !== path);
      const awaited = [...new Set(lazies), ...inside.map((stuck) => stuck.path)];
      const factory = this.#isQueued ? 'the release of its last value' : 'its factory';
      console.error(
        `[tenure] ${plain(path)} has been starting for ${NOTICE_AFTER / 1000} s, and still waits ` +
          `for ${plain(list(awaited)) || factory}. Give it a timeout to bound this wait.`,
      );
    });
  }
}

/** The attempt whose factory was given this scope, or is opening the resource that was. */
function attemptOf(scope: Lifetime | undefined): Waitable | undefined {
  let lifetime = scope;
  while (lifetime?.kind === 'resource' && lifetime.job) lifetime = lifetime.parent;
  return lifetime && byLifetime.get(lifetime);
}
