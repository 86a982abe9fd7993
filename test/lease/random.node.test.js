/** @module-tag slow */

// Random programs over all three owners, and a semaphore. For a long run: SEEDS=100000 npm run test:slow -- lease/random

import { AsyncLazy, errorsOf, LazyMap, Pool, Scope, Semaphore } from 'tenure';
import { expect, test, vi } from 'vitest';
import { captureConsole, gate } from '../support/steer.js';

const SEEDS = Number(process.env.SEEDS ?? 300);
const KEYS = ['a', 'b', 'c', 'd'];

const { setImmediate } = globalThis;
const settle = () => new Promise((resolve) => setImmediate(resolve));

/** One owner, its borrowers, and all that must always hold of them. */
class Program {
  /** What went wrong. To throw inside a factory or a cleanup would only feed the library. */
  faults = [];
  values = [];
  borrowers = [];
  /** Openings, checks and releases that wait for the program to end them. */
  gates = [];
  thrown = new Set();
  heard = new Set();
  unsettled = 0;
  waiting = 0;
  alive = 0;
  permits = 0;
  isEnding = false;

  constructor(type, seed) {
    this.state = Math.imul(seed + 1, 0x9e3779b1) || 1;
    this.type = type;
    this.app = new Scope({ onError: this.hear });
    const options = {
      timeout: this.pick([undefined, undefined, 40]),
      maxAge: this.pick([undefined, 60, () => this.pick([-1, 10, 100])]),
      idleTimeout: this.pick([undefined, undefined, 0, 30]),
      retry: this.pick([undefined, undefined, this.retryOnce]),
    };
    if (type !== AsyncLazy) {
      options.max = 1 + this.below(3);
      options.waitTimeout = this.pick([undefined, 80]);
      options.maxWaiting = this.pick([undefined, undefined, 0, 2]);
    }
    if (type !== Pool) options.refreshAfter = this.pick([undefined, 0, 20]);
    if (type === Pool) {
      options.min = this.below(options.max + 1);
      options.validate = this.pick([undefined, this.validate]);
    }
    this.options = options;
    if (type === Semaphore) {
      const { max, waitTimeout, maxWaiting } = options;
      this.owner = new Semaphore(max, { waitTimeout, maxWaiting });
      return;
    }
    this.token = this.pick([undefined, undefined, this.app.lazy(() => ({}))]);
    this.owner =
      type === AsyncLazy && this.below(2)
        ? this.app.lazy(this.open, options)
        : this.app.use(new type(this.open, options));
  }

  below(count) {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return (this.state >>> 8) % count;
  }

  pick = (items) => items[this.below(items.length || 1)];
  takeFrom = (items) => items.splice(this.below(items.length || 1), 1)[0];
  check = (holds, what) => void (holds || this.faults.push(what));
  hear = (error) => errorsOf(error).forEach((each) => this.heard.add(each));
  retryOnce = {
    start:
      (delays = [5]) =>
      (error) => (delays[0] && this.hear(error), delays.pop()),
  };

  follow(promise) {
    this.unsettled++;
    promise.catch(this.hear).finally(() => this.unsettled--);
  }

  error(what) {
    const error = new Error(what);
    this.thrown.add(error);
    return error;
  }

  /** Takes no time, or as long as the program likes, and may then fail. */
  async work(what) {
    if (!this.isEnding && this.below(2)) {
      const slow = gate();
      this.gates.push(slow);
      await slow.passed;
    }
    if (this.below(7) === 0) throw this.error(what);
  }

  open = async (scope, key) => {
    const value = { scope, key, holders: 0, releases: 0, isInvalid: false };
    this.values.push(value);
    this.check(++this.alive <= (this.options.max ?? Infinity), 'more than max');
    scope.defer(() => {
      this.check(value.holders === 0, 'released under a holder');
      value.releases++;
      return this.work('release').finally(() => this.alive--);
    });
    await this.token?.lease(scope);
    await this.work('opening');
    return value;
  };

  validate = (value) => {
    this.check(value.holders + value.releases === 0, 'checked while held or released');
    const verdict = this.below(4) > 0;
    return this.below(2) ? verdict : this.work('check').then(() => verdict);
  };

  borrow() {
    const scope = this.pick([this.app, this.pick(this.borrowers), undefined]) ?? { disposed: true };
    const own = scope.disposed ? new Scope({ onError: this.hear }) : scope.child();
    this.borrowers.push(own);
    const key = this.type === LazyMap ? this.pick(KEYS) : undefined;
    const invalid = this.values.filter(({ isInvalid }) => isInvalid);
    const lease = async (holder) => {
      this.waiting++;
      const value = await this.ask(holder, key).finally(() => this.waiting--);
      if (this.type === Semaphore) return this.holdPermit(holder);
      this.check(!invalid.includes(value), 'lent after it was invalidated');
      this.check(value.key === key, 'lent for another key');
      value.wasLent = true;
      if (holder.disposed) return;
      this.check(value.releases === 0, 'lent after its release');
      this.check(++value.holders === 1 || this.type !== Pool, 'lent twice at once');
      holder.defer(() => value.holders--);
    };
    this.follow(this.below(2) ? lease(own) : own.acquire(lease));
  }

  ask(holder, key) {
    const { stats } = this.owner;
    const lease = this.owner.lease(holder, key);
    const { max, maxWaiting = Infinity } = this.options;
    if (stats && this.type !== LazyMap)
      this.check(this.owner.stats.waiting <= max + maxWaiting, 'too many wait');
    lease.catch(({ code }) =>
      this.check(code !== 'TENURE_FULL' || stats.waiting >= maxWaiting, 'refused too soon'),
    );
    return lease;
  }

  holdPermit(holder) {
    if (holder.disposed) return;
    this.check(++this.permits <= this.options.max, 'more holders than permits');
    holder.defer(() => this.permits--);
  }

  invalidate(value) {
    if (this.type === LazyMap) this.owner.invalidate(value.key, value);
    else this.owner.invalidate(value);
    value.isInvalid = value.wasLent;
  }

  async step() {
    const value = this.pick(this.values);
    const borrower = this.pick(this.borrowers.filter(({ disposed }) => !disposed));
    const disposable = this.type === Semaphore ? [this.app] : [this.owner, this.app];
    const moves = [
      [30, () => this.borrow()],
      [20, () => borrower && this.follow(borrower.disposeAsync())],
      [4, () => borrower?.cancel()],
      [22, () => this.takeFrom(this.gates)?.open()],
      [7, () => value && this.invalidate(value)],
      [3, () => value?.scope.fail(this.error('value'))],
      [8, () => vi.advanceTimersByTime(this.below(50))],
      [2, () => this.token && this.follow(this.token.reset())],
      [3, () => this.owner.reset && this.follow(this.owner.reset())],
      [1, () => this.follow(this.pick(disposable).disposeAsync())],
    ];
    this.pick(moves.flatMap(([weight, move]) => Array(weight).fill(move)))();

    if (this.below(2)) await settle().then(() => this.checkAtRest());
    else for (let ticks = this.below(6); ticks > 0; ticks--) await undefined;
  }

  checkAtRest() {
    const { stats } = this.owner;
    const held = this.permits + this.values.filter(({ holders }) => holders > 0).length;
    const isBusy = this.gates.length > 0 || this.options.retry;
    if (!isBusy && this.waiting > 0)
      this.check(held === this.options.max, 'waits though there is room');
    if (!stats) return;
    this.check(stats.waiting === this.waiting, 'stats.waiting');
    this.check(stats.leased === held, 'stats.leased');
    if (this.type === Pool && this.waiting > 0 && !this.options.validate)
      this.check(stats.open === held, 'waits though one is free');
  }

  async run() {
    for (let steps = 10 + this.below(70); steps > 0; steps--) await this.step();
    this.isEnding = true;
    const endings = [
      () => this.gates.splice(0).forEach(({ open }) => open()),
      () => this.borrowers.forEach((scope) => this.follow(scope.disposeAsync())),
      () => this.follow(this.app.disposeAsync()),
    ];
    while (endings.length > 0) {
      this.takeFrom(endings)();
      await settle();
    }
    this.check(this.unsettled === 0, 'a wait never ended');
    this.check(
      this.values.every(({ releases }) => releases === 1),
      'not released once',
    );
    this.check(vi.getTimerCount() === 0, 'a timer is left');
    for (const error of this.thrown) this.check(this.heard.has(error), `lost: ${error.message}`);
    return this.faults;
  }
}

test.for([AsyncLazy, LazyMap, Pool, Semaphore].map((type) => [type.name, type]))(
  'whatever its borrowers, values and clocks do, a %s keeps its guarantees',
  { timeout: 60_000 + SEEDS * 10 },
  async ([, type]) => {
    vi.useFakeTimers();
    const printed = captureConsole();
    for (let seed = 0; seed < SEEDS; seed++) {
      expect([...(await new Program(type, seed).run()), ...printed()], `seed ${seed}`).toEqual([]);
    }
  },
);
