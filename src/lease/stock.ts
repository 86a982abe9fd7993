import { badArgument, isThenable } from '../errors/checks.js';
import { addTask, DONE, report, type Client, type Ending, type Lifetime } from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import type { Resource } from '../scope/types.js';
import { Lender } from './lender.js';
import { Prospects } from './prospects.js';
import { Shared, type Steward } from './shared.js';
import type { PoolOptions } from './types.js';
import { Waitlist } from './waitlist.js';

/** The values of a pool. It matches them with borrowers, and opens more while there is room. */
export class Stock<T> implements Steward<T> {
  readonly lender: Lender<T>;
  readonly waitlist: Waitlist<T>;
  readonly #resource: Resource<T>;
  readonly #min: number;
  readonly #validate: PoolOptions<T>['validate'];
  /** The last is lent first, so that those which are not needed stay idle, and time out. */
  readonly #idle: Shared<T>[] = [];
  /** Every value that can be lent, now or when it is returned. */
  readonly #usable = new Set<Shared<T>>();
  readonly #validating = new Set<Shared<T>>();
  readonly #openings: Prospects;
  /** Checking one more value costs little, so no newcomer counts on a check that another has left. */
  readonly #checks = new Prospects(0);
  /** How many values were stale on arrival, and have no successor yet. */
  #toReplace = 0;
  #opening = 0;
  /** After a failure, nothing is opened for `min` alone until a borrower comes. */
  #isFailing = false;
  #isServing = false;

  constructor(resource: Resource<T>, options: PoolOptions<T> | undefined) {
    const { max = 10, min = 0, validate, waitTimeout } = options ?? {};
    if (min > max) throw badArgument(`min must be at most max, ${max}, got ${min}.`, RangeError);
    const willClose = (): void => this.waitlist.refuseAll();
    this.lender = new Lender({ kind: 'pool', label: resource, scopeOf, willClose }, options);
    this.waitlist = new Waitlist(this.lender, max, waitTimeout);
    this.#openings = new Prospects(this.waitlist.waitTimeout);
    this.#resource = resource;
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
      return Promise.resolve((idle.pop() as Shared<T>).lend(holder));
    }
    this.#isFailing = false;
    this.#checks.writeOff(waitlist.size);
    this.#openings.writeOff(waitlist.size);
    const ticket = waitlist.join(holder);
    this.#serve();
    waitlist.refuseIfDeadlocked(ticket);
    return ticket.promise;
  }

  invalidate(value: T): void {
    for (const shared of this.#usable) if (Object.is(shared.value, value)) shared.retire();
  }

  #serve(): void {
    // A step can run a factory or a cleanup, which can call the pool. The loop sees to that too.
    if (this.#isServing) return;
    this.#isServing = true;
    const { waitlist } = this;
    while (this.lender.lifetime.isOpen) {
      const unserved = waitlist.size - this.#checks.size;
      const shared = unserved > 0 ? this.#idle.pop() : undefined;
      if (shared) this.#offer(shared);
      else if (waitlist.hasRoom && (unserved > this.#openings.size || this.#isShort)) this.#open();
      else break;
    }
    this.#isServing = false;
  }

  get #isShort(): boolean {
    return !this.#isFailing && this.#usable.size + this.#opening < this.#min;
  }

  #open(): void {
    const shared = new Shared(this.lender, this);
    const isSecond = this.#toReplace > 0;
    if (isSecond) this.#toReplace--;
    this.#opening++;
    this.#openings.add(shared);
    shared.open('value', this.#resource, (ending) => {
      this.#opening--;
      this.#openings.delete(shared);
      this.#opened(shared, ending, isSecond);
      this.#serve();
    });
  }

  #opened(shared: Shared<T>, ending: Ending<T>, isSecond: boolean): void {
    if (ending.status === 'returned' && shared.isStale && !isSecond) {
      // What it was made from is already out of use. Only once, or it might never end.
      this.#toReplace++;
      return shared.retire();
    }
    // To replace at once what was out of date on arrival would be a loop too.
    this.#isFailing ||= ending.status !== 'returned' || shared.isStale || !shared.isFresh;
    if (ending.status === 'returned') {
      this.#usable.add(shared);
      this.#hand(shared);
      if (shared.isStale) shared.retire();
    } else {
      const ticket = this.waitlist.oldest;
      if (ticket) ticket.fail(ending.status === 'failed' ? ending.toThrow() : ending.error);
      else if (ending.status === 'failed') report(this.lender.lifetime, ending.error);
    }
  }

  #offer(shared: Shared<T>): void {
    if (!shared.isUsable()) return;
    const validate = this.#validate;
    if (!validate) return this.#hand(shared);
    this.lender.inContext(() => {
      try {
        const verdict = validate(shared.value);
        if (isThenable(verdict)) this.#awaitVerdict(shared, verdict);
        else if (verdict && shared.state === 'open') this.#hand(shared);
        else shared.retire();
      } catch (error) {
        shared.retire();
        report(this.lender.lifetime, error);
      }
    });
  }

  /** The check holds a lease, so that the value is not released under it. */
  #awaitVerdict(shared: Shared<T>, verdict: PromiseLike<boolean>): void {
    const { lifetime, options } = this.lender;
    const client: Client<boolean> = {
      answer: (ending, task) => {
        this.#validating.delete(shared);
        this.#checks.delete(shared);
        if (ending.status === 'returned' && ending.value && shared.isUsable()) this.#hand(shared);
        else shared.retire();
        if (ending.status === 'failed') report(task, ending.error);
        // One that has outlasted its timeout would keep the value's room for as long as it hangs.
        job.abandon();
        this.#serve();
      },
    };
    const job = addTask(lifetime, 'validate', client, 'needed');
    if (shared.state === 'open') shared.lend(job.lifetime);
    this.#validating.add(shared);
    this.#checks.add(shared);
    job.start(() => verdict, undefined, options.timeout);
  }

  /** Gives a value that is fit for use to the borrower who has waited longest, if any waits. */
  #hand(shared: Shared<T>): void {
    const { waitlist } = this;
    for (let ticket = waitlist.oldest; ticket; ticket = waitlist.oldest) {
      if (ticket.leave()) return ticket.resolve(shared.lend(ticket.holder));
    }
    this.#idle.push(shared);
  }

  lent(holder: Lifetime): void {
    this.waitlist.refuseDeadlockedBy(holder);
  }

  freed(shared: Shared<T>): void {
    if (!this.#validate) return this.#hand(shared);
    if (this.#validating.has(shared)) return;
    // Whatever else is being checked for the waiters, since that may take long.
    if (this.waitlist.size > 0) this.#offer(shared);
    else this.#idle.push(shared);
  }

  retired(shared: Shared<T>): void {
    const index = this.#idle.lastIndexOf(shared);
    if (index !== -1) this.#idle.splice(index, 1);
    this.#usable.delete(shared);
    this.#isFailing ||= shared.outcome !== DONE;
  }

  gone(): void {
    this.#serve();
  }

  keepsIdle(): boolean {
    return this.#usable.size <= this.#min;
  }
}
