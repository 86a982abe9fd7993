import { AsyncLazy, backoff, LazyMap, Pool, Scope, Semaphore, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';
import { borrow, numbered, visit } from './support.js';

/** Each gives a `lease` of which `max` can be out. */
const LIMITS = Object.entries({
  Pool: (max, options) => new Pool(() => ({}), { max, ...options }),
  Semaphore: (max, options) => new Semaphore(max, options),
  LazyMap(max, options) {
    const map = new LazyMap(() => ({}), { max, ...options });
    return {
      lease: (scope) => map.lease(scope, Symbol('key')),
      get stats() {
        return map.stats;
      },
    };
  },
});

describe.for(LIMITS)('%s', ([, make]) => {
  test('serves borrowers in order, and no more at once than it may', async () => {
    const limit = make(2);
    const all = Array.from({ length: 4 }, () => borrow(limit.lease));
    await settle();
    expect(limit.stats).toEqual({ open: 2, leased: 2, waiting: 2 });
    await all[1].end();
    expect([await isPending(all[2].value), await isPending(all[3].value)]).toEqual([false, true]);
    await Promise.all(all.map(({ end }) => end()));
    expect(limit.stats).toMatchObject({ leased: 0, waiting: 0 });
  });

  test.for([0, 2])(
    'refuses the borrower after the %i who may wait, at once',
    async (maxWaiting) => {
      const limit = make(2, { name: 'db', maxWaiting });
      const all = Array.from({ length: 2 + maxWaiting }, () => borrow(limit.lease));
      expect(await failureOf(borrow(limit.lease, 'late').value)).toMatchObject({
        code: 'TENURE_FULL',
        message: `late was refused a lease on "db": all 2 are taken, and no more than ${maxWaiting} may wait.`,
      });
      await settle();
      expect((await failureOf(visit(limit.lease))).code).toBe('TENURE_FULL');
      expect(limit.stats.waiting).toBe(maxWaiting);
      for (const { value, end } of all) await value.then(end);
      await visit(limit.lease);
    },
  );

  test('a borrower who is cancelled makes room in the line', async () => {
    const limit = make(1, { maxWaiting: 1 });
    const [holder, waiter] = [borrow(limit.lease), borrow(limit.lease)];
    waiter.scope.cancel('gone');
    expect(await failureOf(waiter.value)).toBe('gone');
    const next = visit(limit.lease);
    await holder.value.then(holder.end);
    await next;
  });

  test('a wait that lasts too long names the holder', async () => {
    vi.useFakeTimers();
    const limit = make(1, { name: 'db', waitTimeout: 2000 });
    await borrow(limit.lease, 'export').value;
    const waiter = borrow(limit.lease, 'report');
    await advance(2000);
    expect((await failureOf(waiter.value)).message).toBe(
      'report waited 2000 ms for "db". All 1 are leased, longest by export (2 s).',
    );
  });

  test('a borrower beneath the only holder gets a DeadlockError', async () => {
    const limit = make(1, { maxWaiting: 0 });
    const nested = (scope) => limit.lease(scope).then(() => scope.spawn(limit.lease));
    expect((await failureOf(Scope.run(nested))).code).toBe('TENURE_DEADLOCK');
  });

  test.for([-1, 1.5, '1', NaN])('refuses a maxWaiting of %s', (maxWaiting) => {
    expect(thrownBy(() => make(1, { maxWaiting })).message).toMatch(/^maxWaiting must be/);
  });
});

test('a full map still lends the keys that it has', async () => {
  const map = new LazyMap(numbered().resource, { max: 1, maxWaiting: 0 });
  const sharers = [1, 2, 3].map(() => borrow(map.lease, 'sharer', 'a').value);
  expect((await Promise.all(sharers)).map(({ id }) => id)).toEqual([1, 1, 1]);
  expect((await failureOf(visit(map.lease, 'b'))).code).toBe('TENURE_FULL');
});

test('a pool whose openings hang lets no more than max and maxWaiting pile up', async () => {
  const pool = new Pool(never, { max: 2, maxWaiting: 1 });
  const all = Array.from({ length: 5 }, () => borrow(pool.lease).value);
  expect(await Promise.all(all.map(isPending))).toEqual([true, true, true, false, false]);
});

test('a borrower whose room is being made is not refused', async () => {
  const release = gate();
  const { resource } = numbered((scope) => scope.defer(() => release.passed));
  const pool = new Pool(resource, { max: 1, maxWaiting: 0 });
  pool.invalidate(await visit(pool.lease));
  const map = new LazyMap(resource, { max: 1, maxWaiting: 1 });
  await visit(map.lease, 'a');
  const all = [visit(pool.lease), ...['b', 'b', 'c', 'b'].map((key) => visit(map.lease, key))];
  for (const late of [visit(pool.lease), visit(map.lease, 'c')].map(failureOf))
    expect((await late).code).toBe('TENURE_FULL');
  release.open();
  await Promise.all(all);
});

describe('Semaphore', () => {
  test('an opening that fails gives its permit back, though an earlier try still hangs', async () => {
    const limit = new Semaphore(2);
    const tries = [never, raise('refused'), raise('refused'), () => 'open'];
    const resource = (scope) => limit.lease(scope).then(tries.shift());
    const options = { timeout: 50, retry: backoff({ attempts: 4, delay: 0 }) };
    expect(await new Scope().acquire(resource, options)).toBe('open');
    expect(limit.stats.leased).toBe(2);
  });

  test("a task that has ended gives its permit back, though its owner's function still hangs", async () => {
    const lock = new Semaphore(1);
    const slow = gate();
    const hold = (scope) => lock.lease(scope).then(() => slow.passed);
    await failureOf(Scope.run((scope) => never(scope.spawn(hold)), { timeout: 1 }));
    expect(lock.stats.leased).toBe(1);
    slow.open();
    await settle();
    expect(lock.stats.leased).toBe(0);
  });

  test.for([
    ['Scope.run', (work) => Scope.run(work, { timeout: 1 })],
    ['the owner of a child', (work) => Scope.run((scope) => work(scope.child()), { timeout: 1 })],
    ['an opening', (work) => new Scope().acquire(work, { timeout: 1 })],
    ['a task', (work) => new Scope().spawn(work, { timeout: 1 })],
    ['a task beneath', (work) => Scope.run((scope) => scope.spawn(work), { timeout: 1 })],
    [
      'a close',
      (work) => Scope.run((scope) => settle(void scope.spawn(work)), { closeTimeout: 1 }),
    ],
  ])(
    'a holder that the deadline of %s gave up on keeps its permit until it ends',
    async ([, run]) => {
      const lock = new Semaphore(1);
      const slow = gate();
      const error = await failureOf(run((scope) => lock.lease(scope).then(() => slow.passed)));
      expect(error.code).toBe('TENURE_TIMEOUT');
      const next = visit(lock.lease);
      expect(await isPending(next)).toBe(true);
      expect(lock.stats).toEqual({ open: 1, leased: 1, waiting: 1 });
      slow.open();
      await next;
      expect(lock.stats.leased).toBe(0);
    },
  );

  describe.for([
    ['Scope.run', (body) => Scope.run(body, { timeout: 1 })],
    ['a task', (body) => new Scope().spawn(body, { timeout: 1 })],
  ])('when %s times out', ([, run]) => {
    test.for([
      ['a child', (scope) => scope.child()],
      ['a scope that it uses', (scope) => scope.use(new Scope())],
      ['a lazy of its own', (scope) => scope.lazy((own) => own).get()],
      ['a lazy that it uses', (scope) => scope.use(new AsyncLazy((own) => own)).get()],
    ])('a permit of %s is kept for all the work of that function', async ([, holderIn]) => {
      for (const start of ['spawn', 'acquire']) {
        const lock = new Semaphore(1);
        const slow = gate();
        const body = async (scope) => {
          await lock.lease(await holderIn(scope));
          await scope[start](() => slow.passed);
        };
        expect((await failureOf(run(body))).code).toBe('TENURE_TIMEOUT');
        const next = visit(lock.lease);
        expect(await isPending(next)).toBe(true);
        slow.open();
        await next;
      }
    });
  });

  test.for([
    ['a task of a scope', (scope, work) => scope.use(new Scope()).spawn(work)],
    ["a task of another's child", (scope, work) => scope.use(new Scope().child()).spawn(work)],
    ['an opening of a scope', (scope, work) => scope.use(new Scope()).acquire(work)],
    ['the factory of a lazy', (scope, work) => scope.use(new AsyncLazy(work)).get(scope)],
    ['the factory of a pool', (scope, work) => scope.use(new Pool(work, { max: 1 })).lease(scope)],
  ])('it is kept for %s that its holder uses', async ([, start]) => {
    const lock = new Semaphore(1);
    const slow = gate();
    const body = async (scope) => {
      await lock.lease(scope);
      await start(scope, () => slow.passed);
    };
    expect((await failureOf(Scope.run(body, { timeout: 1 }))).code).toBe('TENURE_TIMEOUT');
    const next = visit(lock.lease);
    expect(await isPending(next)).toBe(true);
    slow.open();
    await next;
  });

  test('it is kept for a scope that had abandoned work before its holder used it', async () => {
    const lock = new Semaphore(1);
    const [earlier, slow] = [gate(), gate()];
    const session = new Scope();
    await failureOf(session.acquire(() => earlier.passed, { timeout: 1 }));
    const body = async (scope) => {
      await lock.lease(scope);
      await scope.use(session).spawn(() => slow.passed);
    };
    await failureOf(Scope.run(body, { timeout: 1 }));
    earlier.open();
    const next = visit(lock.lease);
    expect(await isPending(next)).toBe(true);
    slow.open();
    await next;
  });

  test('it comes back from beneath 10,000 scopes that each use the next', async () => {
    const lock = new Semaphore(1);
    const slow = gate();
    await Scope.run(async (scope) => {
      await lock.lease(scope);
      for (let depth = 0; depth < 10_000; depth++) scope = scope.use(new Scope());
      await failureOf(scope.acquire(() => slow.passed, { timeout: 1 }));
    });
    expect(lock.stats.leased).toBe(1);
    slow.open();
    await visit(lock.lease);
  });

  test.for([
    ['cancels its user', (scope, user) => user.use(scope.child()).adopt(user, () => user.cancel())],
    [
      'was moved out of what it uses',
      async (scope, user) => scope.use(await user.spawn((task) => task.move())).use(user),
    ],
  ])('it comes back from a scope that %s', async ([, tangle]) => {
    const lock = new Semaphore(1);
    const slow = gate();
    await Scope.run(async (scope) => {
      await lock.lease(scope);
      await using user = scope.child();
      await tangle(scope, user);
      await failureOf(user.acquire(() => slow.passed, { timeout: 1 }));
    });
    slow.open();
    await settle();
    expect(lock.stats.leased).toBe(0);
  });

  test('a child gives its permit back, though other work of a function in good time hangs', async () => {
    const lock = new Semaphore(1);
    await Scope.run(async (scope) => {
      await failureOf(scope.acquire(never, { timeout: 1 }));
      const child = scope.child();
      await lock.lease(child);
      await child.disposeAsync();
      expect(lock.stats.leased).toBe(0);
    });
  });

  test('it is kept until the last of several abandoned functions ends', async () => {
    const lock = new Semaphore(1, { name: 'lock', waitTimeout: 1 });
    const gates = [gate(), gate()];
    async function body(scope) {
      await scope.acquire(lock.lease);
      void scope.spawn(() => gates[1].passed);
      await gates[0].passed;
    }
    await failureOf(Scope.run(body, { name: 'job', timeout: 1 }));
    gates[0].open();
    expect((await failureOf(visit(lock.lease))).message).toMatch(/longest by job/);
    gates[1].open();
    await settle();
    expect(lock.stats.leased).toBe(0);
  });

  test("a waiter's timeout says that abandoned work keeps the permit", async () => {
    vi.useFakeTimers();
    const lock = new Semaphore(1, { name: 'lock', waitTimeout: 2000 });
    const job = (scope) => lock.lease(scope).then(never);
    const failure = failureOf(Scope.run(job, { name: 'job', timeout: 1000 }));
    const waiter = borrow(lock.lease, 'next');
    await advance(1000);
    expect((await failure).code).toBe('TENURE_TIMEOUT');
    await advance(1000);
    expect((await failureOf(waiter.value)).message).toMatch(
      /longest by job \(2 s, kept for abandoned work that still runs\)\.$/,
    );
  });

  test("a group's quiet input keeps no permit, though it retires a pool's value", async () => {
    vi.useFakeTimers();
    const lock = new Semaphore(1);
    const pool = new Pool(numbered().resource);
    const messages = { [Symbol.asyncIterator]: () => ({ next: never }) };
    const subscriber = new Scope().spawn(async (scope) => {
      await Promise.all([lock.lease(scope), pool.lease(scope)]);
      await scope.forEach(messages, () => {});
    });
    await advance(0);
    subscriber.cancel('gone');
    const failure = failureOf(subscriber);
    await advance(1000);
    expect([await failure, lock.stats.leased, pool.stats.open]).toEqual(['gone', 0, 0]);
  });

  test('nor does it when a timeout ends its group, in a scope that the holder uses', async () => {
    vi.useFakeTimers();
    const lock = new Semaphore(1);
    const pool = new Pool(numbered().resource);
    const messages = { [Symbol.asyncIterator]: () => ({ next: never }) };
    for (const scopeIn of [(scope) => scope, (scope) => scope.use(new Scope())]) {
      async function subscribe(scope) {
        await Promise.all([lock.lease(scope), pool.lease(scope)]);
        await scopeIn(scope).forEach(messages, () => {});
      }
      const failure = failureOf(Scope.run(subscribe, { timeout: 100 }));
      await advance(100);
      expect((await failure).code).toBe('TENURE_TIMEOUT');
      await advance(2000);
      expect([lock.stats.leased, pool.stats.open]).toEqual([0, 0]);
    }
  });

  test('a holder that heeds its deadline gives the permit back at once', async () => {
    const lock = new Semaphore(1);
    const heeds = (scope) => lock.lease(scope).then(() => sleep(60_000, scope));
    await failureOf(Scope.run(heeds, { timeout: 1 }));
    expect(lock.stats.leased).toBe(0);
  });

  test('a permit follows a move, and shows in the tree', async () => {
    const lock = new Semaphore(1, { name: 'lock' });
    const moved = await Scope.run((scope) => lock.lease(scope).then(() => scope.move()));
    expect(moved.inspect().children.map(({ name }) => name)).toEqual(['lease on lock']);
    await moved.disposeAsync();
    expect(lock.stats.leased).toBe(0);
  });

  test("a lazy's value can hold a permit for its life", async () => {
    const limit = new Semaphore(1);
    const lazy = new AsyncLazy((scope) => limit.lease(scope));
    await lazy.get();
    expect(limit.stats.leased).toBe(1);
    await lazy.disposeAsync();
    expect(limit.stats.leased).toBe(0);
  });

  test('a scope that is cancelled or closed is refused', async () => {
    const lock = new Semaphore(1);
    const scope = new Scope();
    scope.cancel('gone');
    expect(await failureOf(lock.lease(scope))).toBe('gone');
    await scope.disposeAsync();
    expect((await failureOf(lock.lease(scope))).code).toBe('TENURE_CLOSED');
    expect(lock.stats.leased).toBe(0);
  });

  test('bad arguments are refused', () => {
    for (const call of [
      () => new Semaphore(),
      () => new Semaphore(0),
      () => new Semaphore(1.5),
      () => new Semaphore(1, { max: 2 }),
      () => new Semaphore(1).lease(),
    ]) {
      expect(thrownBy(call).code).toBe('TENURE_INVALID_ARGUMENT');
    }
  });
});

test('a hung factory of a lazy that an open scope uses retires no other value', async () => {
  await using app = new Scope();
  const { resource, releases } = numbered();
  const db = app.use(new AsyncLazy(resource));
  await db.get();
  await failureOf(app.use(new AsyncLazy(never, { timeout: 1 })).get());
  await failureOf(app.acquire((scope) => db.lease(scope).then(raise('no plugin'))));
  const migrator = app.use(new AsyncLazy(async (scope) => ({ db: await db.lease(scope) })));
  await migrator.get();
  await migrator.disposeAsync();
  expect([(await db.get()).id, releases()]).toEqual([1, [0]]);
});
