// A lazy or pool that ends inside the scope of a transaction leaves behind the value which that keeps.

import { AsyncLazy, Host, LazyMap, Pool, Scope, service, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { over, transaction } from '../support/resources.js';
import { advance, failureOf, gate, isPending, logged, raise, settle } from '../support/steer.js';
import { borrow, FACES } from './support.js';

const boom = new Error('boom');

/** A resource that takes a while to release, so that only a close which waits for it sees that. */
const slow = (log) => (own) => (own.defer(() => settle().then(() => log.push('released'))), {});

const disposing = (make) => async (_, resource, begin) => {
  const { owner, lease } = make(resource);
  await begin(lease);
  await owner.disposeAsync();
};

describe.for([
  ...FACES.map(([name, make]) => [`a ${name} that its function disposes`, disposing(make)]),
  [
    'a pool of a task',
    (scope, resource, begin) => scope.spawn((task) => begin(task.use(new Pool(resource)).lease)),
  ],
  [
    'a pool of a nested Scope.run',
    (_, resource, begin) => Scope.run((inner) => begin(inner.use(new Pool(resource)).lease)),
  ],
  ['a lazy of a child', (scope, resource, begin) => begin(scope.child().lazy(resource).lease)],
  [
    'a lazy that is made from such a pool',
    (scope, resource, begin) =>
      scope.spawn((task) => begin(task.lazy(task.use(new Pool(resource)).lease).lease)),
  ],
  [
    'a pool that is the value of a lazy which is reset',
    async (scope, resource, begin) => {
      const pools = scope.lazy(() => new Pool(resource));
      await begin((await pools.get()).lease);
      await pools.reset();
    },
  ],
  [
    'a service of a host that its function stops',
    async (_, resource, begin) => {
      const db = service({ name: 'db', start: () => new Pool(resource) });
      await using host = new Host([db]);
      await host.start();
      await begin((await host.get(db)).lease);
    },
  ],
])('a transaction that leases from %s', ([, lend]) => {
  const work = (scope, log) =>
    lend(scope, slow(log), (lease) => scope.lazy(over(lease, log)).get());

  test('commits when its scope does, which then waits for the release', async () => {
    const log = [];
    await Scope.run((scope) => work(scope, log).then(() => log.push('returned')));
    expect(log).toEqual(['returned', 'commit', 'released']);
  });

  test('rolls back if its scope fails afterwards', async () => {
    const log = [];
    const failure = await failureOf(Scope.run((scope) => work(scope, log).then(raise(boom))));
    expect([failure, log]).toEqual([boom, ['rollback', 'released']]);
  });

  test('ends with a plain block too', async () => {
    const log = [];
    {
      await using scope = new Scope();
      await work(scope, log);
      scope.commit();
    }
    expect(log).toEqual(['commit', 'released']);
  });
});

test('the error of that release is thrown by the scope of the transaction', async () => {
  const log = [];
  const body = async (scope) => {
    await using pool = new Pool((own) => own.defer(raise(boom)));
    await scope.lazy(over(pool.lease, log)).get();
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['commit']]);
});

test("the value sees its lender's outcome, not that of the transaction", async () => {
  const seen = [];
  const body = async (scope) => {
    await using pool = new Pool((own) => own.onExit(({ ok }) => seen.push(ok)));
    await scope.lazy(over(pool.lease, [])).get();
    throw boom;
  };
  expect([await failureOf(Scope.run(body)), seen]).toEqual([boom, [true]]);
});

test('the disposal still waits for every other lease, and throws the errors of those values', async () => {
  await using scope = new Scope();
  const map = new LazyMap((own, key) => key === 'other' && own.defer(raise(boom)));
  await scope.lazy(over((own) => map.lease(own, 'kept'), [])).get();
  const other = borrow(map.lease, 'borrower', 'other');
  await other.value;
  const disposal = map.disposeAsync();
  expect(await isPending(disposal)).toBe(true);
  await other.end();
  expect(await failureOf(disposal)).toBe(boom);
});

test('the disposal waits for the other holders of that value', async () => {
  const log = [];
  await Scope.run(async (scope) => {
    const lazy = new AsyncLazy(slow(log));
    await scope.lazy(over(lazy.lease, log)).get();
    const other = borrow(lazy.lease);
    const disposal = lazy.disposeAsync();
    expect(await isPending(disposal)).toBe(true);
    await Promise.all([other.end(), disposal]);
  });
  expect(log).toEqual(['commit', 'released']);
});

test('the value is released though its last holder lies inside it', async () => {
  const log = [];
  await Scope.run(async (scope) => {
    await using db = new AsyncLazy((own) => (slow(log)(own), { inner: own.lazy(db.lease) }));
    await scope.lazy(over((await db.get()).inner.lease, log)).get();
  });
  await settle().then(settle);
  expect(log).toEqual(['commit', 'released']);
});

test('the disposal goes on when an opening that it waits for turns out to be a transaction', async () => {
  const opening = gate();
  await using scope = new Scope();
  const pool = new Pool(() => ({}));
  scope.lazy((own) => over(pool.lease, [])(own).then(() => opening.passed)).start();
  await settle();
  const disposal = pool.disposeAsync();
  expect(await isPending(disposal)).toBe(true);
  opening.open();
  await disposal;
});

test("the scope's closeTimeout bounds that release", async () => {
  vi.useFakeTimers();
  const body = async (scope) => {
    await using pool = new Pool((own) => own.defer(() => gate().passed));
    await scope.lazy(over(pool.lease, [])).get();
  };
  const failure = failureOf(Scope.run(body, { closeTimeout: 50 }));
  await advance(100);
  expect(await failure).toBeInstanceOf(TimeoutError);
});

test('a lazy in a cycle of uses does not hang on a value that becomes a transaction in the close', async () => {
  const log = [];
  await Scope.run(async (job) => {
    const client = job.lazy((own) => ({ own }));
    const token = job.lazy((own) => (logged(log, 'token')(own), client.get(own)));
    const { own } = await token.lease((await client.get()).own);
    job.defer(() => transaction(log)(own));
  });
  expect(log).toEqual(['commit', 'token']);
});

test('a pool that was there before the scope waits for its transaction', async () => {
  const log = [];
  const pool = new Pool(slow(log));
  const request = new Scope();
  await request.lazy(over(pool.lease, log)).get();
  const disposal = pool.disposeAsync().then(() => log.push('disposed'));
  await settle().then(() => request.disposeAsync());
  await disposal;
  expect(log).toEqual(['rollback', 'released', 'disposed']);
});

test('the disposal waits for a task of the transaction that holds another value', async () => {
  const [log, work] = [[], gate()];
  await Scope.run(async (scope) => {
    const pool = new Pool(slow(log));
    const open = (own) => {
      void own.spawn((task) => pool.lease(task).then(() => work.passed));
      return over(pool.lease, log)(own);
    };
    await scope.lazy(open).get();
    const disposal = pool.disposeAsync();
    expect(await isPending(disposal)).toBe(true);
    work.open();
    await disposal.then(() => log.push('disposed'));
  });
  expect(log).toEqual(['released', 'disposed', 'commit', 'released']);
});

test('values that are left behind are released one by one, newest lease first', async () => {
  const log = [];
  await Scope.run(async (scope) => {
    await using tunnel = new AsyncLazy(logged(log, 'tunnel'));
    await using db = new AsyncLazy(slow(log));
    await scope.lazy(over((own) => tunnel.lease(own).then(() => db.lease(own)), log)).get();
  });
  expect(log).toEqual(['commit', 'released', 'tunnel']);
});

test('a reset waits for an ordinary holder once the transaction has ended', async () => {
  const db = new AsyncLazy(() => ({}));
  const other = borrow(db.lease);
  await Scope.run(async (scope) => {
    const open = (own) => over(db.lease, [])(own).then(() => own.lazy(db.lease).get());
    db.invalidate(await scope.lazy(open).get());
  });
  const reset = db.reset();
  expect(await isPending(reset)).toBe(true);
  await Promise.all([other.end(), reset]);
});
