// `all`, `map` and `forEach`, which need every item, and `any`, which needs one.

import {
  badArgument,
  checkCount,
  checkDuration,
  checkFunction,
  checkName,
  checkOptions,
  checkPolicy,
} from '../errors/checks.js';
import { CancelledError } from '../errors/classes.js';
import { printablePath } from '../errors/text.js';
import {
  DONE,
  Failure,
  giveUpOn,
  handOn,
  Promised,
  refusal,
  report,
  type Ending,
  type Job,
  type Lifetime,
} from '../kernel/index.js';
import { toArray } from '../list.js';
import type { ErrorHandler } from '../types.js';
import { asWork, Group, type Plan } from './group.js';
import { checkItems, type Items } from './iterate.js';
import type { ForEachOptions, GroupOptions, ScopeOf } from './types.js';

export const GROUP_CHECKS = {
  name: checkName,
  concurrency: checkCount,
  grace: checkDuration,
  timeout: checkDuration,
  retry: checkPolicy,
};
const FOR_EACH_CHECKS = { ...GROUP_CHECKS, onError: checkFunction };

/** A group that needs the success of every item. */
class AllGroup<Item> extends Group<Item> {
  readonly #values: unknown[] | undefined = this.plan.method === 'forEach' ? undefined : [];

  override starting(job: Job<unknown>): void {
    this.plan.client.willStart?.(job);
  }

  protected heard(index: number, ending: Ending): void {
    if (ending.status !== 'returned') this.abort(ending);
    else if (this.#values) this.#values[index] = ending.value;
  }

  protected completed(): Ending {
    return { status: 'returned', value: this.#values };
  }
}

/** A `forEach` with an `onError`, which needs no item. */
class ReportingGroup<Item> extends AllGroup<Item> {
  readonly #onError: ErrorHandler;

  constructor(plan: Plan<Item>, options: GroupOptions | undefined, onError: ErrorHandler) {
    super(plan, options);
    this.#onError = onError;
  }

  override ended(): void {}

  override answered(index: number, ending: Ending, task: Lifetime): void {
    // An item that has cancelled itself is as much a loss as one that has failed.
    const isCutShort = ending.status === 'cancelled' && this.lifetime.cancellation;
    if (ending.status === 'returned' || isCutShort) return super.answered(index, ending, task);
    report(task, ending.error, this.#onError);
    super.answered(index, DONE, task);
  }

  override gone(late: Failure | undefined, task: Lifetime): void {
    if (late) report(task, late.error, this.#onError);
    super.gone(undefined, task);
  }
}

/** A group that needs one success. */
class AnyGroup<Item> extends Group<Item> {
  /** The first task to return. It has won if it closes without an error. */
  #leader: Lifetime | undefined;
  readonly #losers = new WeakSet<Lifetime>();

  override starting({ lifetime }: Job<unknown>): void {
    if (this.#leader) this.#lose(lifetime, this.#leader);
  }

  override ended(outcome: Ending, task: Lifetime): void {
    if (outcome.status !== 'returned' || this.#leader || this.#losers.has(task)) return;
    this.#leader = task;
    this.isPaused = true;
    for (const other of toArray(this.lifetime.members)) if (other !== task) this.#lose(other, task);
  }

  #lose(task: Lifetime, leader: Lifetime): void {
    this.#losers.add(task);
    giveUpOn(task, new CancelledError(`${printablePath(leader)} came first.`));
  }

  protected heard(_: number, ending: Ending, task: Lifetime): void {
    if (task !== this.#leader) return;
    this.isPaused = false;
    if (ending.status !== 'returned') return void (this.#leader = undefined);
    for (const failure of this.failures) this.failedLate(failure, this.lifetime);
    this.stop();
    this.settle(ending);
  }

  /** Where another has won, a loser's own failure is consumed, but not that of its cleanup. */
  protected override failedLate(failure: Failure | undefined, source: Lifetime): void {
    const kept = this.#leader ? failure?.ofCleanups : failure;
    if (kept) handOn(source, kept);
  }

  protected completed(): Ending {
    return Failure.of(badArgument('any() needs at least one function.', RangeError));
  }
}

/** @param work - For `all` and `any` there is none, since their items are the functions to run. */
export function runGroup<Item>(
  owner: Lifetime,
  method: Plan<Item>['method'],
  items: Items<Item>,
  work: Plan<Item>['work'],
  scopeOf: ScopeOf,
  options: ForEachOptions | undefined,
): Promise<unknown> {
  if (method === 'map' || method === 'forEach') checkFunction('work', work);
  checkItems(work ? 'items' : 'works', items);
  // An array is checked before anything starts, and any other iterable as it is pulled.
  if (!work && Array.isArray(items)) items.forEach(asWork);
  checkOptions(options, method === 'forEach' ? FOR_EACH_CHECKS : GROUP_CHECKS);
  if (!owner.isOpen) return Promise.reject(refusal(owner, 'start a group'));
  if (owner.cancellation) return Promise.reject(owner.cancellation.reason);
  const client = new Promised<unknown>();
  const plan = { owner, method, items, work, scopeOf, client };
  if (options?.onError) new ReportingGroup(plan, options, options.onError).run();
  else new (method === 'any' ? AnyGroup : AllGroup)(plan, options).run();
  return client.promise;
}
