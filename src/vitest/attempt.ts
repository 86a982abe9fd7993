import { CancelledError, closedError } from '../errors/classes.js';
import type { Failure } from '../errors/failure.js';
import { plain } from '../errors/text.js';
import { follow } from '../kernel/index.js';
import { Keeper, type Opened } from './keeper.js';
import { TestRunner, type TestContext } from './peer.js';
import { hookTimeout } from './runtime.js';

const attempts = new WeakMap<object, Attempt>();

/** One run of one test. A retry gets a new one. */
export class Attempt {
  readonly keeper: Keeper;
  readonly #task: TestContext['task'];
  readonly #earlierErrors: number;
  #hasFinished = false;

  static of(context: TestContext): Attempt {
    const { task } = context;
    // Vitest goes on setting up the fixtures of a test that has timed out.
    if (task.result?.duration !== undefined) throw closedError(`"${plain(task.name)}" is over.`);
    const attempt = attempts.get(task) ?? new Attempt(context);
    attempts.set(task, attempt);
    return attempt;
  }

  private constructor({ task, signal, onTestFinished }: TestContext) {
    this.#task = task;
    this.#earlierErrors = task.result?.errors?.length ?? 0;
    this.keeper = new Keeper(task.name, hookTimeout());
    // Vitest 4.1 hands a retry the signal that the last timeout aborted.
    if (!signal.aborted) follow(this.keeper.lifetime, signal);
    // No timeout of vitest's: each wait has one of its own, which can say what is stuck.
    onTestFinished(() => {
      this.#hasFinished = true;
      return this.#conclude();
    }, 0);
  }

  async lend<T>(opened: Opened<T>, use: (value: T) => Promise<void>): Promise<void> {
    await this.keeper.lend(opened, use, () => this.#failure());
    if (this.#hasFinished && attempts.get(this.#task) === this) await this.#conclude();
  }

  async #conclude(): Promise<void> {
    // The fixtures of an `aroundEach` hook outlast the test. Any others that are still in use were
    // skipped, because a hook or another teardown threw.
    const isOver = this.keeper.inUse === 0 || !hasAroundEach(this.#task);
    if (isOver) {
      attempts.delete(this.#task);
      await this.keeper.release(this.#failure());
    }
    const result = this.#task.result as { pending?: boolean } | undefined;
    // Vitest would drop the errors of a test that skipped itself.
    if (result?.pending && this.keeper.hasErrors) result.pending = false;
    this.keeper.throwErrors(isOver);
  }

  #failure(): Failure | undefined {
    const { name, result } = this.#task;
    if (result?.state === 'pass') return undefined;
    const error = result?.errors?.[this.#earlierErrors];
    return { error: error ?? new CancelledError(`"${plain(name)}" was skipped.`) };
  }
}

function hasAroundEach({ suite, file }: TestContext['task']): boolean {
  const blocks: Parameters<typeof TestRunner.getSuiteHooks>[0][] = [file];
  for (let block = suite; block; block = block.suite) blocks.push(block);
  return blocks.some((block) => TestRunner.getSuiteHooks(block).aroundEach.length > 0);
}
