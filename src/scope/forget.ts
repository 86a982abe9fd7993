import { isThenable, mismatch } from '../errors/checks.js';
import { print } from '../errors/console.js';
import {
  expectCancellation,
  noteLoss,
  noticeIfDropped,
  refusal,
  report,
  runTask,
  sourceIn,
  TaskJob,
  type Client,
  type Ending,
  type Job,
  type Lifetime,
} from '../kernel/index.js';
import type { Resource, ScopeOf, TaskOptions } from './types.js';

/** The client of a forgotten task. */
class Forgetter implements Client<unknown> {
  readonly #grace: number | undefined;

  constructor(grace: number | undefined) {
    this.#grace = grace;
  }

  willStart({ lifetime }: Job<unknown>): void {
    if (this.#grace === 0) expectCancellation(lifetime);
  }

  answer(ending: Ending, task: Lifetime): void {
    if (ending.status === 'cancelled') noticeIfDropped(task);
    if (ending.status !== 'failed') return;
    report(task, ending.error);
    if (this.#grace) noteLoss(task, ending.error);
  }
}

export function forget(
  owner: Lifetime,
  given: Resource<unknown> | PromiseLike<unknown>,
  scopeOf: ScopeOf,
  options: TaskOptions | undefined,
): void {
  const isFunction = typeof given === 'function';
  const work = isFunction ? given : () => given;
  const { name: label = isFunction ? work : 'task', grace, signal, timeout, retry } = options ?? {};
  if (retry && !isFunction) throw mismatch('With retry, work', 'a function', given);
  const client = new Forgetter(grace);
  if (takesTasks(owner, grace)) {
    const role = 'forgotten';
    return runTask(owner, { label, work, scopeOf, role, grace, signal, timeout, retry }, client);
  }
  const task = sourceIn(owner, label);
  refuse(owner, task);
  if (isFunction) return;
  // A promise is already under way, and may yet fail.
  const job = new TaskJob(task, client);
  client.willStart(job);
  job.start(work, scopeOf(task), timeout);
}

function takesTasks({ phase, closing }: Lifetime, grace: number | undefined): boolean {
  if (phase === 'open') return true;
  // Refusing all after an overrun ends a chain of tasks that each start the next.
  if (!closing || closing.hasOverrun) return false;
  // A request that is being drained may still hand over work that is to finish.
  return phase === 'draining' || Boolean(grace);
}

const refusing = new WeakSet<Lifetime>();

/**
 * Reports a task that came too late. A handler may well start a task of its own to deliver the
 * news, which comes too late as well: that goes to the console, or the two would go round for ever.
 */
function refuse(owner: Lifetime, task: Lifetime): void {
  const error = refusal(owner, 'take on a task');
  const onError = owner.onError;
  if (!onError || refusing.has(owner)) return print(task.path, error);
  const done = (): void => void refusing.delete(owner);
  let handling: unknown;
  refusing.add(owner);
  report(task, error, (...args) => (handling = onError(...args)));
  if (isThenable(handling)) handling.then(done, done);
  else done();
}
