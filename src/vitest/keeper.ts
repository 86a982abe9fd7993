import { errorsOf } from '../errors/combine.js';
import type { Failure } from '../errors/failure.js';
import { list, summarize } from '../errors/text.js';
import {
  acquire,
  close,
  decide,
  DONE,
  fault,
  openLifetime,
  print,
  splitOff,
  verdictOf,
  type Failed,
  type Label,
  type Lifetime,
} from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { Deferred } from '../time/deferred.js';
import { realClock } from './runtime.js';

export interface Opened<T> {
  readonly value: T;
  /** Its entry in the order of release. */
  readonly place: Lifetime;
}

/** The scope of a test, a block or a run. It keeps every error, to throw when that is over. */
export class Keeper {
  lifetime: Lifetime;
  /** How many of its values vitest has yet to tear down. */
  inUse = 0;
  readonly #errors: unknown[] = [];
  #releasing = Promise.resolve();
  #isOver = false;

  constructor(name: string, hookTimeout: number) {
    this.lifetime = openLifetime('scope', name, undefined, {
      // Half, so that what is stuck is named well before vitest would give up on a hook.
      closeTimeout: hookTimeout > 0 ? hookTimeout / 2 : Infinity,
      clock: realClock(),
      dropsWork: true,
      onError: (error, { path }) => {
        if (this.#isOver) return print(path, error);
        this.#errors.push(error);
        decide(this.lifetime, fault(error));
      },
    });
  }

  /** Opens a resource, and gives its place in the order with its value. */
  open<T>(label: Label, resource: Resource<T>): Promise<Opened<T>> {
    const { promise, resolve, reject } = new Deferred<Opened<T>>();
    acquire(
      this.lifetime,
      { label, resource, face: scopeOf },
      {
        answer(ending, place) {
          if (ending.status === 'returned') resolve({ value: ending.value, place });
          else reject(ending.status === 'failed' ? toThrowable(ending.errors) : ending.error);
        },
      },
    );
    return promise;
  }

  /** Like `open`, where nothing else would end the scope after a failure. */
  async openOrEnd<T>(label: Label, resource: Resource<T>): Promise<T> {
    try {
      return (await this.open(label, resource)).value;
    } catch (error) {
      this.#errors.push(error);
      await this.release({ error });
      this.#isOver = true;
      throw toThrowable(this.#errors);
    }
  }

  /**
   * Closes the scope. If `oldest` is given, what is older than that is set aside for a later call,
   * since vitest may have fixtures of its own to tear down in between.
   */
  release(failure?: Failure, oldest?: Lifetime): Promise<void> {
    // Vitest 4.1 tears down the file fixtures of different `extend` calls all at once.
    return (this.#releasing = this.#releasing.then(() => this.#release(failure, oldest)));
  }

  async #release(failure: Failure | undefined, oldest: Lifetime | undefined): Promise<void> {
    if (oldest?.disposed) return;
    const { lifetime } = this;
    const rest = splitOff(lifetime, oldest);
    const failed = await new Promise<Failed | undefined>((done) => {
      close(lifetime, failure ? fault(failure.error) : DONE, done);
    });
    for (const error of failed?.errors ?? []) this.#errors.push(error);
    const verdict = verdictOf(lifetime);
    if (verdict && verdict.status !== 'returned') decide(rest, verdict);
    this.lifetime = rest;
  }

  /**
   * Lends a value to vitest, and afterwards releases everything from `place` on. It throws nothing,
   * since vitest 4.1 would then skip the other teardowns.
   */
  async lend<T>(
    { value, place }: Opened<T>,
    use: (value: T) => Promise<void>,
    failure?: () => Failure | undefined,
  ): Promise<void> {
    this.inUse++;
    await use(value);
    await this.release(failure?.(), place);
    this.inUse--;
  }

  get hasErrors(): boolean {
    return this.#errors.length > 0;
  }

  /** Throws the errors kept so far. With `isOver`, any later ones go to the console. */
  throwErrors(isOver: boolean): void {
    this.#isOver = isOver;
    if (this.hasErrors) throw toThrowable(this.#errors.splice(0));
  }

  /** Closes the scope for good, and throws its errors. */
  async end(): Promise<void> {
    await this.release();
    this.throwErrors(true);
  }
}

/** Vitest lists the members of an `AggregateError` one by one, each with its own stack and diff. */
class Several extends AggregateError {}

function toThrowable(errors: readonly unknown[]): unknown {
  const all = [
    ...new Set(
      errors.flatMap((error) =>
        error instanceof Several ? (error.errors as unknown[]) : errorsOf(error),
      ),
    ),
  ];
  return all.length === 1 ? all[0] : new Several(all, list(all.map(summarize), '; '));
}
