import { CancelledError, closedError } from '../errors/classes.js';
import { isSuppression } from '../errors/combine.js';
import { print } from '../errors/console.js';
import { plain } from '../errors/text.js';
import type { Thrown } from '../errors/thrown.js';
import { FixtureScope, type Opened } from './fixture-scope.js';
import { hookTimeout, mayHaveAroundEach, unskip } from './internals.js';
import { failSoftly, type Test, type TestContext } from './peer.js';
import { hiddenIn } from './reporter.js';

/** One run of one test. A retry gets a new one. */
export class Attempt {
  /** Those that have not ended, oldest first. */
  static readonly #open = new Set<Attempt>();

  readonly fixtures: FixtureScope;
  readonly #task: Test;
  readonly #retryCount: number | undefined;
  readonly #earlierErrors: number;
  /** How many of the test's errors are as the reporter is to get them. */
  #readyErrors: number;

  static of(context: TestContext): Attempt {
    const { task } = context;
    // Vitest goes on setting up the fixtures of a test that has timed out.
    if (task.result?.duration !== undefined) throw closedError(`"${plain(task.name)}" is over.`);
    for (const attempt of Attempt.#open) {
      if (attempt.#task === task && attempt.#retryCount === task.result?.retryCount) return attempt;
    }
    return new Attempt(context);
  }

  /** Ends those that vitest never came back to, and gives their errors. */
  static async endAll(): Promise<unknown[]> {
    const errors = [];
    for (const attempt of Attempt.#open) errors.push(...(await attempt.#end()));
    return errors;
  }

  private constructor({ task, signal, onTestFinished }: TestContext) {
    this.#task = task;
    this.#retryCount = task.result?.retryCount;
    this.#readyErrors = this.#earlierErrors = task.result?.errors?.length ?? 0;
    // Vitest 4.1 hands a retry the signal that the last timeout aborted.
    this.fixtures = new FixtureScope(task.name, hookTimeout(), signal.aborted ? undefined : signal);
    Attempt.#open.add(this);
    // No timeout of vitest's: each wait has one of its own, which can say what is stuck.
    onTestFinished(() => this.#conclude(), 0);
  }

  async lend<T>(opened: Opened<T>, use: (value: T) => Promise<void>): Promise<void> {
    await this.fixtures.lend(opened, use, () => this.#failure());
    // The fixtures of such a hook outlast `onTestFinished`, which never comes if the test is not run.
    if (this.fixtures.inUse === 0 && mayHaveAroundEach(this.#task)) await this.#conclude();
  }

  async #conclude(): Promise<void> {
    // Without `aroundEach`, a fixture that is still in use was skipped, because something threw.
    const isOver = this.fixtures.inUse === 0 || !mayHaveAroundEach(this.#task);
    this.#report(isOver ? await this.#end() : this.fixtures.takeErrors());
  }

  #end(): Promise<unknown[]> {
    Attempt.#open.delete(this);
    return this.fixtures.end(this.#failure());
  }

  /** Adds errors to the test's, and takes apart the chains among those, which no reporter shows. */
  #report(errors: readonly unknown[]): void {
    const task = this.#task;
    const recent = task.result?.errors?.splice(this.#readyErrors) ?? [];
    for (const thrown of recent) {
      const hidden = hiddenIn(thrown, recent);
      if (!isSuppression(thrown)) task.result?.errors?.push(thrown);
      for (const each of hidden) failSoftly(task, each);
    }
    for (const error of errors) {
      if (!unskip(task)) print(task.name, error);
      failSoftly(task, error);
    }
    this.#readyErrors = task.result?.errors?.length ?? 0;
  }

  #failure(): Thrown | undefined {
    const { name, result } = this.#task;
    if (result?.state === 'pass') return undefined;
    const error = result?.errors?.[this.#earlierErrors];
    return { error: error ?? new CancelledError(`"${plain(name)}" was skipped.`) };
  }
}
