import { isThenable } from '../errors/checks.js';
import { print } from '../errors/console.js';
import {
  addTask,
  expectCancellation,
  noticeIfDropped,
  refusal,
  report,
  sourceIn,
  TaskJob,
  type Client,
  type Lifetime,
} from '../kernel/index.js';
import type { Resource, ScopeOf, TaskOptions } from './types.js';

const FORGETTER: Client<unknown> = {
  answer(ending, task) {
    if (ending.status === 'cancelled') noticeIfDropped(task);
    else if (ending.status === 'failed') report(task, ending.error);
  },
};

export function forget(
  owner: Lifetime,
  work: Resource<unknown> | PromiseLike<unknown>,
  scopeOf: ScopeOf,
  options: TaskOptions | undefined,
): void {
  const isFunction = typeof work === 'function';
  const label = options?.name ?? (isFunction ? work : 'task');
  let job;
  if (takesTasks(owner, options?.grace)) {
    job = addTask(owner, label, FORGETTER, 'forgotten', options);
  } else {
    const task = sourceIn(owner, label);
    refuse(owner, task);
    if (isFunction) return;
    // A promise is already under way, and may yet fail.
    job = new TaskJob(task, FORGETTER);
  }
  if (options?.grace === 0) expectCancellation(job.lifetime);
  job.start(isFunction ? work : () => work, scopeOf(job.lifetime), options?.timeout);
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
