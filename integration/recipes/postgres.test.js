import { errorsOf, Scope, sleep } from 'tenure';
import { fixture, test as base } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { captureConsole, collector, failureOf, gate } from '../../test/support/steer.js';
import { freePort } from '../support/servers.js';
import { ordersTable, recipe, until } from './support.js';

const { postgres, transaction } = await recipe('postgres.ts');

const test = base
  .extend({ orders: fixture(ordersTable()) })
  .extend({ pool: fixture((scope, { orders }) => scope.acquire(postgres(orders.server.url))) });

const insert = (db, item) => db.query('insert into orders values ($1)', [item]);

/** Work that orders tea in a transaction, and then does `rest`. */
const orderTea = (pool, rest) => async (scope) => {
  const db = await scope.acquire(transaction(pool));
  await insert(db, 'tea');
  await rest?.(db, scope);
};

test('work that returns commits, and its connection is used again', async ({ orders, pool }) => {
  const before = await orders.connections();
  await Scope.run(orderTea(pool));
  expect([await orders.items(), await orders.connections()]).toEqual([['tea'], before]);
  expect(pool.idleCount).toBe(1);
});

test('work that throws rolls back, and its caller gets that error', async ({ orders, pool }) => {
  const error = new Error('out of stock');
  expect(await failureOf(Scope.run(orderTea(pool, () => Promise.reject(error))))).toBe(error);
  expect([await orders.items(), pool.totalCount]).toEqual([[], 0]);
});

test('work that is cancelled halfway rolls back', async ({ scope, orders, pool }) => {
  const halfway = gate();
  const task = scope.spawn(orderTea(pool, (_, own) => (halfway.open(), sleep(Infinity, own))));
  await halfway.passed;
  task.cancel();
  expect((await failureOf(task)).code).toBe('TENURE_CANCELLED');
  expect([await orders.items(), pool.totalCount]).toEqual([[], 0]);
});

test('a failed statement that the work caught is not taken for a commit', async ({ pool }) => {
  const swallow = (db) => insert(db, 'bad').catch(() => {});
  await expect(Scope.run(orderTea(pool, swallow))).rejects.toThrow('was rolled back');
});

test('a commit that is refused fails the work', async ({ orders, pool }) => {
  const error = await failureOf(Scope.run(orderTea(pool, (db) => insert(db, 'tea'))));
  expect([error.code, await orders.items(), pool.totalCount]).toEqual(['23505', [], 0]);
});

test('work that a deadline abandoned can write nothing later', async ({ orders, pool }) => {
  const [halfway, resume, late] = [gate(), gate(), gate()];
  async function goOn(db) {
    halfway.open();
    await resume.passed;
    late.open(failureOf(insert(db, 'late')));
  }
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const failure = failureOf(Scope.run(orderTea(pool, goOn), { timeout: 100 }));
  await halfway.passed;
  await vi.advanceTimersByTimeAsync(100);
  expect((await failure).code).toBe('TENURE_TIMEOUT');
  resume.open();
  expect((await late.passed).message).toMatch('not queryable');
  expect(await orders.items()).toEqual([]);
});

test('a client that comes after the deadline goes back', async ({ scope, pool }) => {
  const holder = scope.child();
  for (let i = 0; i < pool.options.max; i++) await holder.acquire(transaction(pool));
  const { errors, onError } = collector();
  const error = await failureOf(Scope.run(orderTea(pool), { timeout: 10, onError }));
  expect([error.code, pool.waitingCount]).toEqual(['TENURE_TIMEOUT', 1]);
  await holder.disposeAsync();
  await until(() => pool.totalCount + pool.waitingCount === 0);
  expect(errors).toEqual([]);
});

test('a connection lost between statements fails the work at once', async ({ orders, pool }) => {
  const wait = (_, own) => Promise.all([orders.cutConnections(), sleep(Infinity, own)]);
  const [error] = errorsOf(await failureOf(Scope.run(orderTea(pool, wait))));
  expect([error.code, await orders.items()]).toEqual(['57P01', []]);
});

test('a connection lost in a statement fails only that work', async ({ orders, pool }) => {
  captureConsole();
  const lock = await orders.lock();
  const failure = failureOf(Scope.run(orderTea(pool)));
  await lock.reached();
  await orders.cutConnections();
  expect(errorsOf(await failure)).toContainEqual(expect.objectContaining({ code: '57P01' }));
  await lock.open();
  await Scope.run(orderTea(pool));
  expect(await orders.items()).toEqual(['tea']);
});

test('the pool reports a restart of the server, and outlives it', async ({ orders, pool }) => {
  const printed = captureConsole();
  await orders.server.stop();
  await orders.server.start();
  await Scope.run(orderTea(pool));
  expect(await orders.items()).toEqual(['tea']);
  expect(printed()).toEqual([expect.stringMatching('terminating connection')]);
});

test('a wrong address fails the start', async ({ scope }) => {
  const url = `postgres://postgres@127.0.0.1:${await freePort(scope)}/postgres`;
  expect((await failureOf(scope.acquire(postgres(url)))).code).toBe('ECONNREFUSED');
});

test('the release leaves no connection', async ({ orders }) => {
  await Scope.run(async (scope) => {
    await scope.acquire(postgres(orders.server.url));
    expect(await orders.connections()).toHaveLength(1);
  });
  await vi.waitFor(async () => expect(await orders.connections()).toEqual([]), 5000);
});
