import { AsyncLazy, backoff, LazyMap, Pool, Scope, sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import { advance, failureOf, gate, logged, never, raise, settle } from '../support/steer.js';

const boom = new Error('boom');

test.for(['lease', 'get'])(
  'a lazy that opens again during the close still outlives a user of its %s',
  async (method) => {
    const log = [];
    const app = new Scope();
    const token = app.lazy(logged(log, 'token'));
    await app.acquire((own) => (logged(log, 'user')(own), token[method](own)));
    const refresh = (own) => (token.invalidate('token'), token.get(own));
    app.defer(() => app.forget(refresh, { grace: 5000 }));
    await app.disposeAsync();
    expect(log.slice(-2)).toEqual(['user', 'token']);
  },
);

test('a lazy whose opening the close cancelled opens for later work with a grace', async () => {
  const app = new Scope();
  const factory = vi.fn(() => 'db').mockImplementationOnce((own) => sleep(Infinity, own));
  const db = app.lazy(factory);
  const first = failureOf(db.get());
  const got = gate();
  app.forget(() =>
    first
      .then(settle)
      .then(() => app.forget((late) => db.get(late).then(got.open), { grace: 5000 })),
  );
  await app.disposeAsync();
  expect(await got.passed).toBe('db');
});

test('a map is disposed even if one of its values leases an older one', async () => {
  const log = [];
  const map = new LazyMap(async (own, key) => {
    if (key === 'derived') await map.lease(own, 'base');
    return logged(log, key)(own);
  });
  for (const key of ['base', 'derived']) await Scope.run((own) => map.lease(own, key));
  await map.disposeAsync();
  expect(log).toEqual(['derived', 'base']);
});

test("one key's abandoned opening does not retire what the other keys have leased", async () => {
  const login = vi.fn(() => ({}));
  const token = new AsyncLazy(login);
  const map = new LazyMap((own, key) => (key === 'hung' ? never() : token.lease(own)), {
    timeout: 10,
  });
  await failureOf(Scope.run((own) => map.lease(own, 'hung')));
  for (let round = 0; round < 2; round++) {
    await Scope.run((own) => map.lease(own, 'healthy'));
    map.invalidate('healthy');
    await settle();
  }
  expect(login).toHaveBeenCalledOnce();
});

test('a value that has failed rolls back, also if the disposal releases it', async () => {
  const outcomes = [];
  const pool = new Pool(
    (own) => (own.onExit(({ ok }) => outcomes.push(ok)), () => own.fail(boom)),
    { onError() {} },
  );
  const holder = new Scope();
  (await pool.lease(holder))();
  await Promise.all([pool.disposeAsync(), holder.disposeAsync()]);
  expect(outcomes).toEqual([false]);
});

test.for([
  [
    'a child that its close gave up on',
    (holder) => holder.child({ closeTimeout: Infinity }).defer(never),
  ],
  [
    'a pull that a group left pending',
    (holder) =>
      void failureOf(holder.forEach({ [Symbol.asyncIterator]: () => ({ next: never }) }, never)),
  ],
])('a value is not lent again while %s may be using it', async ([, leaveRunning]) => {
  vi.useFakeTimers();
  const pool = new Pool(() => ({}));
  const holder = new Scope({ closeTimeout: 20 });
  const value = await pool.lease(holder);
  leaveRunning(holder);
  await Promise.all([holder.disposeAsync().catch(() => {}), advance(20)]);
  expect(await pool.lease(new Scope())).not.toBe(value);
});

test('a try that follows a stale one is not stale itself', async () => {
  const token = new AsyncLazy(() => ({}));
  const connect = vi
    .fn((own) => token.lease(own))
    .mockImplementationOnce(
      async (own) => (token.invalidate(await token.lease(own)), raise(boom)()),
    );
  await new AsyncLazy(connect, { retry: backoff({ delay: 0 }) }).get();
  expect(connect).toHaveBeenCalledTimes(2);
});
