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
  type Lifetime,
} from '../kernel/index.js';
import type { Resource, ScopeOf, TaskOptions } from './types.js';

const FORGETTER: Client<unknown> = {
  answer(ending, task) {
    if (ending.status === 'cancelled') noticeIfDropped(task);
    else if (ending.status === 'failed') report(task, ending.error);
  },
};

/** For work with `grace: 0`, which is meant to be cut short. */
const DROPPER: Client<unknown> = {
  ...FORGETTER,
  willStart: ({ lifetime }) => expectCancellation(lifetime),
};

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
  const client = grace === 0 ? DROPPER : FORGETTER;
  if (takesTasks(owner, grace)) {
    const role = 'forgotten';
    return runTask(owner, { label, work, scopeOf, role, grace, signal, timeout, retry }, client);
  }
  const task = sourceIn(owner, label);
  const error = refusal(owner, 'take on a task');
  refuse(owner, task, error);
  if (grace && isFunction) noteLoss(task, error);
  if (isFunction) return;
  // A promise is already under way, and may yet fail.
  const job = new TaskJob(task, client);
  client.willStart?.(job);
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
function refuse(owner: Lifetime, task: Lifetime, error: Error): void {
  const onError = owner.onError;
  if (!onError || refusing.has(owner)) return print(task.path, error);
  const done = (): void => void refusing.delete(owner);
  let handling: unknown;
  refusing.add(owner);
  report(task, error, (...args) => (handling = onError(...args)));
  if (isThenable(handling)) handling.then(done, done);
  else done();
}
