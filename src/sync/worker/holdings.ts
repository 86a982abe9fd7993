import { list } from '../../errors/text.js';
import {
  acquire,
  claim,
  closeAsync,
  openLifetime,
  pollWaitsOn,
  report,
  sourceIn,
  stackLifetime,
  stuckIn,
  type Lifetime,
} from '../../kernel/index.js';
import { scopeOf } from '../../scope/scope.js';
import type { Resource } from '../../scope/types.js';
import type { Clock } from '../../time/timer.js';

/** One value's place in the order of release. */
export type Holding = Lifetime;

/** What the worker holds open for its caller: the resources of one root scope. */
export class Holdings {
  readonly #root: Lifetime;

  /**
   * @param onCrash - Told of an unawaited task that fails inside a resource.
   * @param clock - Times every wait of a release. It must not keep the thread alive.
   */
  constructor(closeTimeout: number, onCrash: (error: unknown) => void, clock: Clock) {
    // A timer of Node's would pass for one of the module's, and hide a deadlock.
    pollWaitsOn(clock);
    this.#root = openLifetime('scope', 'bridge', undefined, {
      closeTimeout,
      clock,
      supervisor: { taskFailed: ({ error }) => onCrash(error) },
    });
  }

  /** Opens a resource. `onOpen` is called the moment it has opened, and gives the result. */
  acquire<T>(
    name: string,
    resource: Resource<unknown>,
    signal: AbortSignal,
    onOpen: (value: unknown, holding: Holding) => T,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      acquire(
        this.#root,
        { label: name, work: resource, scopeOf, signal },
        {
          answer(ending, holding) {
            if (ending.status === 'returned') resolve(onOpen(ending.value, holding));
            else reject(ending.error);
          },
        },
      );
    });
  }

  /** Takes charge of a disposable, unless something else already has. */
  keep(name: string, value: object): Holding {
    const holding = stackLifetime('resource', name, this.#root);
    claim(holding, value);
    return holding;
  }

  /** Releases one holding, or with none given, all of them for good. */
  release(holding = this.#root): Promise<void> {
    return closeAsync(holding);
  }

  /** Releases a holding with no caller to take the errors. */
  discard(holding: Holding): void {
    this.release(holding).catch((error: unknown) => report(holding, error));
  }

  /** Prints an error that has no caller. */
  report(error: unknown, name?: string): void {
    report(name === undefined ? this.#root : sourceIn(this.#root, name), error);
  }

  /** Ends the wait that holds up a release, with the error that `explain` makes of its culprits. */
  giveUp(holding: Holding | undefined, explain: (culprits: string) => Error): void {
    const stuck = stuckIn(holding ?? this.#root).find(({ waiter }) => waiter);
    stuck?.waiter?.closing?.giveUp((paths) => explain(list(paths)));
  }
}
