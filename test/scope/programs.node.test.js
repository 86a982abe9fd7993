/** @module-tag slow */

// Random programs that use every kind of work and stream, with hangs, deadlines and graces, on a fake clock.
// SEEDS=100000 runs more of them.

import { getEventListeners } from 'node:events';
import { backoff, errorsOf, Host, Pool, Scope, Semaphore, service, sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import { randomFrom } from '../support/seeded.js';
import { captureConsole, never, raise } from '../support/steer.js';

const FIRST = Number(process.env.FIRST_SEED ?? 1);
const SEEDS = Number(process.env.SEEDS ?? 5000);

const CLOSE_TIMEOUT = 5000;
const STOP_TIMEOUT = 1000;
const turn = () => new Promise((resolve) => setImmediate(resolve));
const delay = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

const LEAVES = [
  'defer',
  'use',
  'transaction',
  'transaction',
  'lazyTransaction',
  'lazyTransaction',
  'sleep',
  'query',
  'query',
  'hang',
  'throw',
  'cancel',
  'fail',
  'onCancel',
  'borrow',
  'refreshed',
];
const BRANCHES = [
  'acquire',
  'acquire',
  'spawn',
  'spawn',
  'forget',
  'child',
  'lazy',
  'both',
  'group',
  'any',
  'stream',
  'stream',
  'mapStream',
  'root',
  'host',
  'retried',
  'retried',
  'locked',
];

function generate(random, depth) {
  return Array.from({ length: random.below(depth === 0 ? 3 : 5) }, () => {
    const isBranch = depth > 0 && random.below(5) < 2;
    const maybe = (odds, value) => (random.below(odds) === 0 ? value : undefined);
    return {
      op: random.pick(isBranch ? BRANCHES : LEAVES),
      ms: random.below(30),
      fault: maybe(4, random.pick(['plain', 'AbortError', 'caused'])),
      isAwaited: random.below(3) > 0,
      timeout: maybe(2, random.below(60)),
      abortAt: maybe(6, random.below(60)),
      grace: maybe(3, random.below(60)),
      retries: maybe(5, true),
      returns: random.pick(['nothing', 'fresh', 'used', 'borrowed']),
      bodies: isBranch ? [generate(random, depth - 1), generate(random, depth - 1)] : [],
    };
  });
}

/** Runs a program, and notes what it sees that the guarantees forbid. */
class World {
  violations = [];
  /** Everything that must be released exactly once. */
  releases = [];
  /** Disposables that a lazy or a scope holds, for resources to borrow. */
  held = [];
  thrown = new Set();
  /** The errors that a retry policy or `any` may consume, or `Promise.all` drop. */
  excused = new Set();
  delivered = new Set();
  unanswered = new Set();
  checks = [];
  signals = [];
  works = 0;
  beganAt = Date.now();
  hosts = [];
  /** What the stops of hosts threw, which are cleanups to the scopes that use them. */
  ofHosts = [];
  releasingUntil = 0;
  /** Its connections expire, fail and are invalidated under the transactions that lease them. */
  pool = new Pool((scope) => ({ scope }), {
    max: Infinity,
    maxAge: 25,
    onError: (error) => this.deliver(error),
  });

  lock = new Semaphore(2, { waitTimeout: 100, maxWaiting: 1 });
  /** How many functions are running with a permit, abandoned ones included. */
  inside = 0;

  deliver = (error) => {
    for (const each of errorsOf(error)) this.delivered.add(each);
  };

  get isReleasing() {
    return (
      this.releasingUntil >= Date.now() || this.hosts.some(({ state }) => state === 'stopping')
    );
  }

  inject(place, kind, scope) {
    const cause = kind === 'caused' ? { cause: scope.signal.reason } : undefined;
    const error = Object.assign(
      new Error(`injected ${this.thrown.size}`, cause),
      kind === 'AbortError' && { name: kind },
    );
    this.thrown.add(error);
    if (place.mayDrop) this.excused.add(error);
    return error;
  }

  /** A cleanup's error is never excused, even if it looks like a cancellation. */
  cleanup(scope, { ms, fault }) {
    const release = { runs: 0 };
    this.releases.push(release);
    return async () => {
      release.runs++;
      this.releasingUntil = Math.max(this.releasingUntil, Date.now() + (ms % 2) * ms);
      if (ms % 2) await delay(ms);
      if (fault) throw this.inject({}, fault, scope);
    };
  }

  disposable(scope, step) {
    return { [Symbol.asyncDispose]: this.cleanup(scope, step) };
  }

  signalFor({ abortAt }) {
    if (abortAt === undefined) return undefined;
    const controller = new AbortController();
    setTimeout(() => controller.abort(), abortAt);
    this.signals.push(controller.signal);
    return controller.signal;
  }

  /** Follows a caller's promise. `due` is when it must have an answer, unless a commit has begun. */
  follow(promise, { op, isAwaited }, due, work, isDroppable = false) {
    const caller = { op };
    const startedAt = Date.now();
    this.unanswered.add(caller);
    const answered = (isValue) => {
      this.unanswered.delete(caller);
      // A rollback that the deadline began may take its time, up to a second.
      const allowance = this.isReleasing || Date.now() - startedAt === due + 1000 ? 1000 : 0;
      if (Date.now() - startedAt > (due ?? Infinity) + allowance && !work.hasReturned)
        this.violations.push(`${op} was answered late`);
      if (op === 'spawn' || op === 'root')
        this.checks.push(() => this.checkAgreement(work, isValue));
    };
    promise.then(
      () => answered(true),
      (error) => {
        answered(false);
        work.error = error;
        if (!isDroppable) this.deliver(error);
      },
    );
    return isAwaited ? promise : undefined;
  }

  checkAgreement({ outcomes, error, name, hasReturned }, isValue) {
    if (!hasReturned && outcomes.includes(true)) this.violations.push('a commit with no return');
    if (isValue && outcomes.includes(false)) this.violations.push('a value after a rollback');
    // After a commit, only a cleanup can still fail the caller.
    const isGivenUp =
      !isValue &&
      errorsOf(error)
        .filter((each) => !this.ofHosts.includes(each))
        .some(
          ({ code, message }) =>
            code === 'TENURE_CANCELLED' ||
            (message.includes(`${name} did not finish`) && !message.includes('was closing')),
        );
    if (isGivenUp && outcomes.includes(true))
      this.violations.push('a commit that the caller was not told of');
  }

  /** A task that nothing stops from within must get the whole of its grace. */
  withGrace(work, { grace, timeout, abortAt, bodies }, owner) {
    const stopsItself = /"(cancel|fail|spawn|acquire|child)"/.test(JSON.stringify(bodies[0]));
    if (!grace || stopsItself || (timeout ?? abortAt) !== undefined) return work;
    let cancelledAt = owner.signal.aborted ? Date.now() : Infinity;
    owner.signal.addEventListener('abort', () => (cancelledAt = Date.now()));
    const watched = async (scope) => {
      using _ = scope.onCancel(() => {
        if (Date.now() < cancelledAt + grace && !this.isOverrun)
          this.violations.push('a grace was cut short');
      });
      return await work(scope);
    };
    return Object.defineProperty(watched, 'name', { value: work.name });
  }

  /** Whether a close may by now have given up on what it waited for. */
  get isOverrun() {
    return Date.now() - this.beganAt >= STOP_TIMEOUT;
  }

  /** The function of a task or a resource. */
  work(body, step, place) {
    const isResource =
      step.op === 'acquire' || step.op === 'lazy' || step.op === 'host' || step.op === 'both';
    const work = async (scope) => {
      work.hasReturned = false;
      await this.run(scope, body, { ...place, outcomes: work.outcomes });
      if (!isResource) return void (work.hasReturned = true);
      if (step.returns === 'fresh') return this.disposable(scope, step);
      if (step.returns === 'used') return scope.use(this.disposable(scope, step));
      // A lazy or service that returns what another has already released is opening it again.
      const held = this.held.filter(({ isReset }) => !isReset || step.op === 'acquire');
      return step.returns === 'borrowed' ? held[step.ms % held.length] : undefined;
    };
    work.outcomes = [];
    Object.defineProperty(work, 'name', { value: `work ${++this.works}` });
    return work;
  }

  async run(scope, body, place) {
    for (const step of body) await this[step.op](scope, step, place);
  }

  defer = (scope, step) => scope.defer(this.cleanup(scope, step));
  use = (scope, step) => scope.use(this.disposable(scope, step));
  onCancel = (scope, step) => scope.onCancel(this.cleanup(scope, step));
  sleep = (scope, { ms }) => sleep(ms, scope);
  query = (_, { ms }) => delay(ms);
  hang = (_, { ms }) => (ms < 10 ? never() : delay(ms * 10));
  cancel = (scope) => scope.cancel();
  throw = (scope, _, place) => Promise.reject(this.inject(place));
  fail = (scope, _, place) => scope.fail(this.inject(place));

  transaction(scope, _, { outcomes }) {
    const note = ({ ok }) => outcomes.push(ok);
    return scope.acquire((inner) => inner.onExit(note));
  }

  /** Whatever befalls its connection or its holders, it must end as one from `acquire` does. */
  async lazyTransaction(scope, { ms, fault, returns }, { outcomes }) {
    let isOpen = false;
    const lazy = scope.lazy(async (inner) => {
      const connection = await this.pool.lease(inner);
      inner.onExit(({ ok }) => isOpen && outcomes.push(ok));
      return connection;
    });
    const outsider = new Scope();
    void delay(ms * 2).then(() => outsider.disposeAsync());
    const connection = await (returns === 'used' ? lazy.lease(scope) : lazy.get(scope));
    isOpen = true;
    if (returns === 'borrowed' && !outsider.disposed) {
      this.releasingUntil = Math.max(this.releasingUntil, Date.now() + ms * 2);
      await lazy.lease(outsider).catch(() => {});
    }
    if (fault === 'plain') connection.scope.fail(this.inject({}));
    else if (fault) this.pool.invalidate(connection);
  }

  async borrow(scope, step) {
    const lazy = this.app.lazy((inner) => this.disposable(inner, step));
    this.held.push(
      await lazy.get(scope).catch((error) => Promise.reject((this.deliver(error), error))),
    );
    if (!step.isAwaited) return;
    this.held.at(-1).isReset = true;
    await lazy.reset();
  }

  /** A value is replaced in the background while it is leased, and some successors fail. */
  async refreshed(scope, step, place) {
    let opened = 0;
    const open = async (inner) => {
      const value = this.disposable(inner, step);
      if (opened++ === 0) return value;
      inner.use(value);
      await delay(step.ms);
      if (!step.isAwaited) throw this.inject(place);
    };
    const lazy = scope.lazy(open, { refreshAfter: step.ms % 5 });
    await lazy.lease(scope);
    await delay(5);
    const askedAt = Date.now();
    await lazy.lease(scope);
    if (Date.now() > askedAt) this.violations.push('a use waited for a refresh');
  }

  /** The rest of a task runs with a permit, whatever deadline gives up on it. */
  locked(scope, step, place) {
    const body = [{ ...step, op: 'withPermit' }];
    return this.spawn(scope, { ...step, grace: undefined, bodies: [body] }, place);
  }

  async withPermit(scope, step, place) {
    await this.lock.lease(scope);
    if (++this.inside > 2) this.violations.push('more holders than permits');
    await this.run(scope, step.bodies[0], place).finally(() => this.inside--);
  }

  /** Its first try runs one body, and the later ones the other. */
  retried(scope, step, place) {
    const { timeout, grace, bodies, ms, returns } = step;
    const tries = [];
    let running = 0;
    const work = async (own) => {
      if (running++ > 0) this.violations.push('two tries overlap');
      if (tries.some(({ outcomes }) => outcomes.includes(true)))
        this.violations.push('a commit was repeated');
      own.defer(() => running--);
      tries.push(this.work(bodies[Math.min(tries.length, 1)], step, place));
      await tries.at(-1)(own);
    };
    // Only a later try that fails or returns excuses an error. If they are cut short, it must come out.
    let consumed;
    const next = backoff({ attempts: 3, delay: ms }).start();
    const decide = (error) => {
      this.deliver(consumed);
      consumed = error;
      return next(error);
    };
    const options = { timeout, grace, retry: { start: () => decide } };
    this.checks.push(() => tries.at(-1)?.hasReturned && this.deliver(consumed));
    if (returns === 'nothing') return scope.forget(work, options);
    const result =
      returns === 'fresh'
        ? scope.all([work], options)
        : scope.spawn(work, { ...options, signal: this.signalFor(step) });
    return this.follow(result, step, undefined, {});
  }

  acquire(scope, step, place, body = step.bodies[0], isDroppable = false) {
    const { timeout, retries, abortAt } = step;
    const work = this.work(body, step, { mayDrop: place.mayDrop || retries || isDroppable });
    const retry = retries && backoff({ attempts: 2, delay: step.ms });
    const due = Math.min(retries ? Infinity : (timeout ?? Infinity), abortAt ?? Infinity);
    return this.follow(
      scope.acquire(work, { timeout, retry, signal: this.signalFor(step) }),
      step,
      due,
      work,
      isDroppable,
    );
  }

  /** `Promise.all` drops the second failure, but a rollback that it caused must not be lost. */
  both(scope, step, place) {
    return Scope.run(
      (own) => {
        const slow = async (inner) => (
          inner.defer(this.cleanup(inner, step)),
          await sleep(Infinity, inner)
        );
        return Promise.all([
          own.acquire(slow),
          this.acquire(own, { ...step, isAwaited: true }, place).then(() =>
            this.throw(own, step, place),
          ),
        ]);
      },
      { onError: this.deliver, closeTimeout: CLOSE_TIMEOUT, signal: scope.signal },
    ).catch((error) => Promise.reject((this.deliver(error), error)));
  }

  spawn(scope, step, place) {
    const { timeout, grace, isAwaited } = step;
    const work = this.work(step.bodies[0], step, place);
    const task = scope.spawn(this.withGrace(work, step, scope), {
      timeout,
      grace,
      signal: this.signalFor(step),
    });
    return isAwaited && this.follow(task, step, timeout, work);
  }

  forget(scope, step) {
    const { timeout, grace = 0 } = step;
    scope.forget(this.withGrace(this.work(step.bodies[0], step, {}), step, scope), {
      timeout,
      grace,
      signal: this.signalFor(step),
    });
  }

  async child(scope, step, place) {
    const child = scope.child({ signal: this.signalFor(step) });
    await this.run(child, step.bodies[0], { ...place, outcomes: [] });
    if (step.returns === 'used') child.commit();
    if (step.isAwaited) await child.disposeAsync();
  }

  lazy(scope, step, place) {
    const work = this.work(step.bodies[0], step, place);
    return this.follow(
      scope.lazy(work, { timeout: step.timeout }).get(scope),
      step,
      step.timeout,
      work,
    );
  }

  group(scope, step, place) {
    const { timeout, grace, bodies, ms } = step;
    const options = { timeout, grace, concurrency: 1 + (ms % 2) };
    return this.follow(
      scope.all(
        bodies.map((body) => this.work(body, step, place)),
        options,
      ),
      step,
      timeout && 2 * timeout + 2000,
      {},
    );
  }

  any(scope, step) {
    const { timeout, grace, bodies } = step;
    const works = bodies.map((body) => this.work(body, step, { mayDrop: true }));
    this.checks.push(() => {
      if (works.filter(({ outcomes }) => outcomes.includes(true)).length > 1)
        this.violations.push('two winners');
    });
    return this.follow(scope.any(works, { timeout, grace }), step, timeout && timeout + 1000, {});
  }

  /** The producer yields after each of its steps. */
  stream(scope, step, place) {
    const { timeout, grace, bodies } = step;
    const work = { outcomes: [], count: bodies[0].length };
    const produce = async function* (own) {
      using _ = {
        [Symbol.dispose]: () => step.fault && raise(this.inject(place, undefined, own))(),
      };
      for (const each of bodies[0])
        yield await this.run(own, [each], { ...place, outcomes: work.outcomes });
      work.hasReturned = !own.signal.aborted;
    }.bind(this);
    const stream = scope.stream(produce, { timeout, grace, signal: this.signalFor(step) });
    this.checks.push(() => {
      if (work.outcomes.includes(true) && !work.hasReturned)
        this.violations.push('a cut stream committed');
    });
    return this.read(scope, stream, step, place, work);
  }

  /** Its input is a stream too. */
  mapStream(scope, step, place) {
    const { timeout, grace, bodies, ms, retries } = step;
    const works = [...bodies, []].map((body) => this.work(body, step, place));
    const input = scope.stream((own) => (this.defer(own, step), works));
    const options = { timeout, grace, concurrency: 1 + (ms % 3), ordered: !retries };
    const stream = scope.mapStream(input, (own, work) => work(own), options);
    const all = {
      count: works.length,
      get outcomes() {
        return works.flatMap(({ outcomes }) => outcomes);
      },
    };
    return this.read(scope, stream, { ...step, bodies: [[], []] }, place, all);
  }

  /** A reader that takes a step of its own for each item, and may leave or vanish at any moment. */
  read(scope, stream, step, place, work) {
    const { ms, returns } = step;
    const steps = step.isAwaited ? step.bodies[1] : [];
    const loop = async () => {
      if (returns === 'borrowed') return void (await stream.next());
      if (returns === 'used')
        void delay(ms).then(() => stream[Symbol.asyncDispose]().catch(this.deliver));
      let count = 0;
      for await (const _ of ms % 2 ? stream : stream.toReadable().values({ preventCancel: true })) {
        await this.run(scope, steps.slice(count, ++count), place);
        if (returns === 'fresh' && count > ms % 3) return;
      }
      if (count !== work.count || work.outcomes.includes(false))
        this.violations.push('a cut stream ended cleanly');
    };
    const reading = loop();
    // If a step of its own hangs, the reader itself never ends.
    if (!JSON.stringify(steps).includes('hang')) return this.follow(reading, step, undefined, {});
    reading.catch(this.deliver);
    return reading;
  }

  root(scope, step, place) {
    const work = this.work(step.bodies[0], step, place);
    // With no owner to give up on it, a body that hangs needs a deadline.
    const timeout = step.timeout ?? 2000;
    const options = {
      name: work.name,
      timeout,
      signal: scope.signal,
      onError: this.deliver,
      closeTimeout: CLOSE_TIMEOUT,
    };
    return this.follow(Scope.run(work, options), step, timeout, work);
  }

  async host(scope, step) {
    const [start, run] = step.bodies;
    const again = step.retries && backoff({ attempts: 2, delay: step.ms });
    const db = service({
      name: 'db',
      start: this.work(start, step, {}),
      reopen: again,
      critical: step.isAwaited,
    });
    const api = service({
      name: 'api',
      needs: { db },
      run: this.work(run, { op: 'spawn' }, {}),
      restart: again,
    });
    const host = scope.use(
      new Host([api], {
        startTimeout: step.timeout ?? 2000,
        stopTimeout: STOP_TIMEOUT,
        onEvent: () => (this.releasingUntil = Math.max(this.releasingUntil, Date.now())),
      }),
    );
    this.hosts.push(host);
    host.wait().catch((error) => (this.deliver(error), this.ofHosts.push(...errorsOf(error))));
    await this.follow(host.start(), step, undefined, {});
  }
}

/** Gives what went wrong, if anything did. */
async function simulate(body, closeAt) {
  const world = new World();
  const options = { onError: world.deliver, closeTimeout: CLOSE_TIMEOUT };
  const app = (world.app = new Scope(options));
  const main = { op: 'spawn', isAwaited: false };
  const work = world.work(body, main, {});
  world.follow(app.spawn(work), main, undefined, work);
  world.follow(
    delay(closeAt).then(() => app.disposeAsync()),
    { op: 'close' },
    undefined,
    {},
  );
  const end = Date.now() + 600_000;
  for (await turn(); vi.getTimerCount() > 0 && Date.now() < end; await turn())
    vi.advanceTimersToNextTimer();
  if (vi.getTimerCount() > 0) world.violations.push('a timer is left');
  vi.clearAllTimers();

  for (const check of world.checks) check();
  const { violations, releases, thrown, excused, delivered, unanswered, signals } = world;
  const findings = {
    violations,
    unanswered: [...unanswered],
    notOnce: releases.filter(({ runs }) => runs !== 1),
    lost: [...thrown].filter((error) => !delivered.has(error) && !excused.has(error)).map(String),
    listeners: signals.flatMap((signal) => getEventListeners(signal, 'abort')),
  };
  const found = Object.entries(findings).filter(([, list]) => list.length > 0);
  return found.length > 0 ? JSON.stringify(found) : undefined;
}

function* simpler(body) {
  for (const [index, step] of body.entries()) {
    yield body.toSpliced(index, 1);
    for (const inner of step.bodies) yield body.toSpliced(index, 1, ...inner);
    for (const key of ['fault', 'timeout', 'abortAt', 'grace', 'retries', 'returns']) {
      if (step[key] !== undefined) yield body.with(index, { ...step, [key]: undefined });
    }
    for (const [which, inner] of step.bodies.entries()) {
      for (const less of simpler(inner))
        yield body.with(index, { ...step, bodies: step.bodies.with(which, less) });
    }
  }
}

/** The least of a faulty program that still goes wrong. */
async function shrink(body, closeAt) {
  for (const less of simpler(body)) if (await simulate(less, closeAt)) return shrink(less, closeAt);
  return `${await simulate(body, closeAt)}, closing at ${closeAt}: ${JSON.stringify(body).replaceAll('"', '')}`;
}

test(
  'random programs answer by their deadlines, commit only what they answer, release once and lose no error',
  { timeout: Math.max(60_000, SEEDS * 50) },
  async () => {
    const printed = captureConsole();
    const unhandled = vi.fn();
    process.on('unhandledRejection', unhandled);
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
    const faulty = [];
    for (let seed = FIRST; seed < FIRST + SEEDS && faulty.length < 10; seed++) {
      const program = [generate(randomFrom(seed), 3), seed % 200];
      if (await simulate(...program)) faulty.push(`seed ${seed}: ${await shrink(...program)}`);
    }
    process.off('unhandledRejection', unhandled);
    const unexpected = printed().filter(
      (line) => !/before it had finished|has been starting|The run of/.test(line),
    );
    expect([faulty, unhandled.mock.calls, unexpected]).toEqual([[], [], []]);
  },
);
