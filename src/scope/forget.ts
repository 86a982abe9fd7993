import { isThenable } from '../errors/checks.js';
import {
  addTask,
  expectCancellation,
  handlerOf,
  pathOf,
  print,
  refusal,
  report,
  REPORTER,
  sourceIn,
  TaskJob,
  type Client,
  type Lifetime,
} from '../kernel/index.js';
import { notice } from './dropped.js';
import type { ScopeOf, Resource, TaskOptions } from './types.js';

/** The client of forgotten work that has not said what a cancellation means for it. */
const NOTICER: Client<unknown> = {
  answer(ending, task) {
    if (ending.status === 'cancelled') notice(task);
    else REPORTER.answer(ending, task);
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
    job = addTask(
      owner,
      label,
      options?.grace === undefined ? NOTICER : REPORTER,
      'forgotten',
      options,
    );
  } else {
    const task = sourceIn(owner, label);
    refuse(owner, task);
    if (isFunction) return;
    // A promise is already under way, and may yet fail.
    job = new TaskJob(task, REPORTER);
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
  const onError = handlerOf(owner);
  if (!onError || refusing.has(owner)) return print(pathOf(task), error);
  const done = (): void => void refusing.delete(owner);
  let handling: unknown;
  refusing.add(owner);
  report(task, error, (...args) => (handling = onError(...args)));
  if (isThenable(handling)) handling.then(done, done);
  else done();
}
