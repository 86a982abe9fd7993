import { errorsOf } from '../errors/combine.js';
import { print } from '../errors/console.js';
import type { Thrown } from '../errors/thrown.js';
import {
  acquire,
  closeDownTo,
  decide,
  DONE,
  Failure,
  openLifetime,
  stackLifetime,
  type Lifetime,
} from '../kernel/index.js';
import { scopeOf, type Scope } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { Deferred } from '../time/deferred.js';
import { REAL_CLOCK } from '../time/timer.js';
import { forReporter, toThrowable, unfold } from './reporter.js';

export interface Opened<T> {
  readonly value: T;
  /** Its entry in the order of release. */
  readonly place: Lifetime;
}

/**
 * Owns the fixtures of a test, a block, a file, a worker or a run. It closes in steps, as vitest
 * tears them down, and keeps every error until it is asked for them.
 */
export class FixtureScope {
  lifetime: Lifetime;
  /** How many of its values vitest has yet to tear down. */
  inUse = 0;
  /** Each error, with the path of its source. */
  readonly #errors = new Map<unknown, string | undefined>();
  #releasing = Promise.resolve();
  #isOver = false;

  constructor(name: string, hookTimeout: number, signal?: AbortSignal) {
    this.lifetime = openLifetime('scope', name, undefined, {
      // Half, so that what is stuck is named well before vitest would give up on a hook.
      closeTimeout: hookTimeout > 0 ? hookTimeout / 2 : Infinity,
      clock: REAL_CLOCK,
      dropsWork: true,
      signal,
      onError: (error, { path }) => {
        if (this.#isOver) return print(path, error);
        this.#keep(error, path);
        decide(this.lifetime, Failure.of(error));
      },
    });
  }

  /** Opens a resource, and gives its place in the order with its value. */
  open<T>(label: string | Resource<T>, resource: Resource<T>): Promise<Opened<T>> {
    const { promise, resolve, reject } = new Deferred<Opened<T>>();
    acquire(
      this.lifetime,
      { label, work: resource, scopeOf },
      {
        answer(ending, place) {
          if (ending.status === 'returned') resolve({ value: ending.value, place });
          else if (ending.status === 'cancelled') reject(ending.error);
          else reject(toThrowable(errorsIn(ending).map((each) => forReporter(...each))));
        },
      },
    );
    return promise;
  }

  /** The scope itself. An empty entry marks how far down its own teardown goes. */
  self(): Opened<Scope> {
    const { lifetime } = this;
    return { value: scopeOf(lifetime), place: stackLifetime('resource', undefined, lifetime) };
  }

  /**
   * Lends a value to vitest, and afterwards releases everything from `place` on. It throws nothing,
   * since vitest 4.1 would then skip the other teardowns.
   */
  async lend<T>(
    { value, place }: Opened<T>,
    use: (value: T) => Promise<void>,
    failure?: () => Thrown | undefined,
  ): Promise<void> {
    this.inUse++;
    await use(value);
    await this.#release(failure?.(), place);
    this.inUse--;
  }

  /** Closes the scope for good, and gives the errors that are left. Later ones go to the console. */
  async end(failure?: Thrown): Promise<unknown[]> {
    await this.#release(failure, undefined);
    this.#isOver = true;
    return this.takeErrors();
  }

  /** The errors since the last call, as the reporter is to get them. */
  takeErrors(): unknown[] {
    const errors = [...this.#errors].map((each) => forReporter(...each));
    this.#errors.clear();
    return errors;
  }

  #keep(error: unknown, path: string | undefined): void {
    for (const each of unfold(error)) if (!this.#errors.has(each)) this.#errors.set(each, path);
  }

  /**
   * Closes the scope. If `oldest` is given, what is older than that is set aside for a later call,
   * since vitest may have fixtures of its own to tear down in between.
   */
  #release(failure: Thrown | undefined, oldest: Lifetime | undefined): Promise<void> {
    // In turn: vitest 4.1 tears down the file fixtures of different `extend` calls all at once.
    return (this.#releasing = this.#releasing.then(async () => {
      if (oldest && !oldest.isOpen) return;
      const outcome = failure ? Failure.of(failure.error) : DONE;
      const { rest, failure: ofClose } = await closeDownTo(this.lifetime, oldest, outcome);
      if (ofClose) for (const each of errorsIn(ofClose)) this.#keep(...each);
      this.lifetime = rest;
    }));
  }
}

/** Each error of an ending, with the path of its source. The reporter names the root itself. */
function errorsIn({ errors, sources }: Failure): [unknown, string | undefined][] {
  const paths = new Map<unknown, string | undefined>();
  for (const error of errors.flatMap(errorsOf)) {
    const source = sources.get(error);
    for (const each of unfold(error)) paths.set(each, source?.parent && source.path);
  }
  return [...paths];
}
