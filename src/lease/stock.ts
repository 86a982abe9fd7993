import { badArgument, isThenable } from '../errors/checks.js';
import { addTask, report, type Ending, type Lifetime } from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { Attempt, type AttemptClient } from './attempt.js';
import { Lender } from './lender.js';
import type { PoolOptions } from './types.js';
import { WorkUnderWay } from './under-way.js';
import type { Value } from './value.js';
import { Waitlist } from './waitlist.js';

/** The values of a pool. It matches them with borrowers, and opens more while there is room. */
export class Stock<T> extends Lender<T> implements AttemptClient<T> {
  override readonly waitlist: Waitlist<T>;
  readonly resource: Resource<T>;
  readonly valueName = 'value';
  readonly #min: number;
  readonly #validate: PoolOptions<T>['validate'];
  /** The last is lent first, so that those which are not needed stay idle, and time out. */
  readonly #idle: Value<T>[] = [];
  /** Every value that can be lent, now or when it is returned. */
  readonly #usable = new Set<Value<T>>();
  readonly #openings = new WorkUnderWay();
  readonly #checks = new WorkUnderWay();
  /** After a failure, nothing is opened for `min` alone until a borrower comes. */
  #isFailing = false;
  #isServing = false;

  constructor(resource: Resource<T>, options: PoolOptions<T> | undefined) {
    const { max = 10, min = 0, validate } = options ?? {};
    if (min > max) throw badArgument(`min must be at most max, ${max}, got ${min}.`, RangeError);
    super('pool', resource, options, scopeOf);
    this.waitlist = new Waitlist(this, max, options);
    this.resource = resource;
    this.#min = min;
    this.#validate = validate;
    // Not at once, so that the pool has been passed to `use`, and has somewhere to report to.
    if (min > 0) void Promise.resolve().then(() => this.#serve());
  }

  lease(holder: Lifetime): Promise<T> {
    const { waitlist } = this;
    const idle = this.#idle;
    const isDirect = waitlist.size === 0 && !this.#validate && !this.#isFailing;
    if (isDirect && idle[idle.length - 1]?.isFresh) {
      return Promise.resolve((idle.pop() as Value<T>).lend(holder));
    }
    this.#isFailing = false;
    // Checking one more value costs little, so no newcomer counts on a check that another has left.
    this.#checks.writeOff(waitlist.size, 0);
    this.#openings.writeOff(waitlist.size, waitlist.waitTimeout);
    const borrower = waitlist.join(holder);
    this.#serve();
    return waitlist.admit(borrower);
  }

  invalidate(bad: T): void {
    for (const value of this.#usable) if (Object.is(value.value, bad)) value.retire();
  }

  #serve(): void {
    // A step can run a factory or a cleanup, which can call the pool. The loop sees to that too.
    if (this.#isServing) return;
    this.#isServing = true;
    const { waitlist } = this;
    while (this.lifetime.isOpen) {
      const unserved = waitlist.size - this.#checks.size;
      const value = unserved > 0 ? this.#idle.pop() : undefined;
      if (value) this.#offer(value);
      else if (waitlist.hasRoom && (unserved > this.#openings.size || this.#isShort)) this.#open();
      else break;
    }
    this.#isServing = false;
  }

  get #isShort(): boolean {
    return !this.#isFailing && this.#usable.size + this.attempts.size < this.#min;
  }

  #open(): void {
    const attempt = new Attempt(this, this);
    this.#openings.add(attempt);
    attempt.begin();
  }

  opened(attempt: Attempt<T>, ending: Ending<T>): void {
    const { value } = attempt;
    const borrower = ending.status === 'returned' ? undefined : this.waitlist.oldest;
    this.#openings.delete(attempt);
    // To replace at once what was out of date on arrival would be a loop too.
    this.#isFailing ||= ending.status !== 'returned' || !value.isFresh;
    if (ending.status === 'returned') {
      this.#usable.add(value);
      this.#hand(value);
    }
    borrower?.answer(ending, value.lifetime, borrower.holder);
    if (borrower) borrower.leave();
    else attempt.deliver(ending);
    this.#serve();
  }

  #offer(value: Value<T>): void {
    if (value.retireIfDue()) return;
    const validate = this.#validate;
    if (!validate) return this.#hand(value);
    this.inContext(() => {
      try {
        const isValid = validate(value.value);
        if (isThenable(isValid)) this.#awaitCheck(value, isValid);
        else if (isValid && value.phase === 'open') this.#hand(value);
        else value.retire();
      } catch (error) {
        value.retire();
        report(this.lifetime, error);
      }
    });
  }

  /** The check is a task of the value, whose release therefore waits for it. */
  #awaitCheck(value: Value<T>, isValid: PromiseLike<boolean>): void {
    const answer = (ending: Ending<boolean>, task: Lifetime): void => {
      this.#checks.delete(value);
      stopPulse?.();
      value.touch();
      // One that has outlasted its timeout would keep the value's room for as long as it hangs.
      if (job.isRunning) value.taint();
      else if (ending.status === 'returned' && ending.value && !value.retireIfDue())
        this.#hand(value);
      else value.retire();
      if (ending.status === 'failed') report(task, ending.error);
      job.abandon();
      this.#serve();
    };
    const owner = value.phase === 'open' ? value.lifetime : this.lifetime;
    const job = addTask(owner, 'validate', { answer }, 'needed');
    this.#checks.add(value);
    const stopPulse = this.pulses?.follow('check', value.lifetime, () => job.abandon());
    job.start(() => isValid, undefined, this.options.timeout);
  }

  /** Gives a value that is fit for use to the borrower who has waited longest, if any waits. */
  #hand(value: Value<T>): void {
    if (!this.waitlist.serve(value)) this.#idle.push(value);
  }

  freed(value: Value<T>): void {
    // Whatever else is being checked for the waiters, since that may take long.
    if (this.#validate && this.waitlist.size > 0) this.#offer(value);
    else this.#hand(value);
  }

  retired(value: Value<T>): void {
    const index = this.#idle.lastIndexOf(value);
    if (index !== -1) this.#idle.splice(index, 1);
    this.#usable.delete(value);
    this.#isFailing ||= value.lifetime.outcome?.status === 'failed';
  }

  released(): void {
    this.#serve();
  }

  keepsIdle(): boolean {
    return this.#usable.size <= this.#min;
  }
}
