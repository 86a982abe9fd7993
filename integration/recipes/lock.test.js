import { once } from 'node:events';
import { Redis } from 'ioredis';
import { errorsOf } from 'tenure';
import { fixture, suiteFixture, test as base } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { advance, captureConsole, failureOf, gate, raise } from '../../test/support/steer.js';
import { redis } from '../support/servers.js';
import { ordersTable, recipe, until } from './support.js';

const { postgres, transaction } = await recipe('postgres.ts');
const { locked } = await recipe('lock.ts');
const running = suiteFixture(redis);

/** Short enough to wait for a renewal, and long enough for Redis to answer on a busy machine. */
const TTL = 3000;
const LOST = new Error('The lock "billing" was lost.');

async function connect(scope) {
  const client = new Redis((await running.get()).url);
  scope.defer(() => client.disconnect());
  await client.flushall();
  return client;
}

const test = base
  .extend({ orders: fixture(ordersTable()), store: fixture(connect), other: fixture(connect) })
  .extend({ pool: fixture((scope, { orders }) => scope.acquire(postgres(orders.server.url))) })
  .extend({
    /** Starts work that writes under the lock, and returns at `finish()` or when it is cancelled. */
    begin: fixture((scope, { store, pool }) => async (ttl, beforeCommit) => {
      const [written, finish] = [gate(), gate()];
      async function bill(own) {
        const db = await own.acquire(transaction(pool));
        if (beforeCommit) own.defer(beforeCommit);
        await db.query(`insert into orders values ('tea')`);
        written.open(own.signal);
        await Promise.race([finish.passed, once(own.signal, 'abort')]);
        return 'billed';
      }
      const task = scope.spawn(locked(store, 'billing', bill, ttl));
      return { task, signal: await Promise.race([written.passed, task]), finish: finish.open };
    }),
  });

/** Keeps Redis from answering any write or script, until the result is called. */
async function pause(scope, other) {
  const resume = () => other.client('UNPAUSE');
  scope.defer(resume);
  await other.client('PAUSE', 60_000, 'WRITE');
  return resume;
}

test('work that returns commits, and then the lock is free', async ({ begin, orders, other }) => {
  const { task, finish } = await begin();
  finish();
  expect([await task, await orders.items()]).toEqual(['billed', ['tea']]);
  expect(await other.exists('billing')).toBe(0);
});

test('work that throws frees the lock', async ({ scope, store }) => {
  const error = new Error('no rates');
  expect(await failureOf(scope.spawn(locked(store, 'billing', raise(error))))).toBe(error);
  expect(await store.exists('billing')).toBe(0);
});

test('a second holder is refused, and leaves the first its lock', async ({
  scope,
  begin,
  other,
}) => {
  const { task, finish } = await begin();
  const work = vi.fn();
  await expect(scope.spawn(locked(other, 'billing', work))).rejects.toThrow('is taken');
  finish();
  expect([await task, work.mock.calls]).toEqual(['billed', []]);
});

test('the lock is renewed during the work, and during the commit', async ({ begin, other }) => {
  async function renewed() {
    const expiry = await other.pexpiretime('billing');
    await until(async () => (await other.pexpiretime('billing')) > expiry);
  }
  const { task, finish } = await begin(TTL, renewed);
  await renewed();
  finish();
  expect(await task).toBe('billed');
});

test('a lost lock cancels the work, which rolls back and leaves the new holder alone', async ({
  begin,
  orders,
  other,
}) => {
  const { task } = await begin(TTL);
  await other.set('billing', 'theirs');
  expect(errorsOf(await failureOf(task))).toEqual([LOST]);
  expect(await orders.items()).toEqual([]);
  expect([await other.get('billing'), await other.pttl('billing')]).toEqual(['theirs', -1]);
});

test('a lock lost since the last renewal keeps the work from committing', async ({
  begin,
  orders,
  other,
}) => {
  const { task, finish } = await begin();
  await other.del('billing');
  finish();
  expect([await failureOf(task), await orders.items()]).toEqual([LOST, []]);
});

test('a hung renewal cancels the work before the lock expires, and it rolls back', async ({
  scope,
  begin,
  orders,
  other,
}) => {
  const printed = captureConsole();
  const { task, signal } = await begin(TTL);
  await pause(scope, other);
  const failure = failureOf(task);
  await once(signal, 'abort');
  expect(await other.pttl('billing')).toBeGreaterThan(0);
  expect(errorsOf(await failure).map(String)).toEqual([
    expect.stringMatching(/^TimeoutError: renew billing/),
  ]);
  expect(await orders.items()).toEqual([]);
  expect(printed()).toEqual([expect.stringMatching(/^TimeoutError: release billing/)]);
});

test('a lock lost during the commit is an error, though the work stands', async ({
  scope,
  store,
  pool,
  orders,
  other,
}) => {
  async function bill(own) {
    own.defer(async function slowCommit() {
      await other.del('billing');
      const commands = vi.spyOn(store, 'eval');
      await until(() => commands.mock.settledResults.some(({ type }) => type === 'fulfilled'));
    });
    await (await own.acquire(transaction(pool))).query(`insert into orders values ('tea')`);
  }
  const error = await failureOf(scope.spawn(locked(store, 'billing', bill, TTL)));
  expect([error, await orders.items()]).toEqual([LOST, ['tea']]);
});

test('a hung release is logged, and the work stands', async ({ scope, begin, orders, other }) => {
  const printed = captureConsole();
  const { task, finish } = await begin(TTL, () => pause(scope, other));
  finish();
  expect([await task, await orders.items()]).toEqual(['billed', ['tea']]);
  expect(printed()).toEqual([expect.stringMatching(/^TimeoutError: release billing/)]);
});

test('a take that is answered too late leaves no lock behind', async ({ scope, store, other }) => {
  captureConsole();
  const resume = await pause(scope, other);
  const work = vi.fn();
  const error = await failureOf(scope.spawn(locked(store, 'billing', work, TTL)));
  await resume();
  expect([error.code, work.mock.calls]).toEqual(['TENURE_TIMEOUT', []]);
  expect(await store.exists('billing')).toBe(0);
});

test('a task that timed out keeps the lock until its work has ended', async ({ scope, store }) => {
  const [began, finish, owner] = [gate(), gate(), scope.child()];
  const work = () => (began.open(), finish.passed);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const failure = failureOf(owner.spawn(locked(store, 'billing', work), { timeout: 100 }));
  await began.passed;
  await advance(100);
  expect([(await failure).code, await store.exists('billing')]).toEqual(['TENURE_TIMEOUT', 1]);
  finish.open();
  await owner.disposeAsync();
  expect(await store.exists('billing')).toBe(0);
});
