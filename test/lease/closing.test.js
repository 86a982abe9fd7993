import {
  AsyncLazy,
  backoff,
  DeadlockError,
  Host,
  LazyMap,
  Pool,
  Scope,
  service,
  sleep,
} from 'tenure';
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

test('a value that an abandoned run may still use is not lent again', async () => {
  vi.useFakeTimers();
  await using pool = new Pool(() => ({}), { max: 1 });
  const held = gate();
  const worker = service({
    name: 'worker',
    stopTimeout: 20,
    start: (own) => pool.lease(own),
    run: (_scope, _needs, connection) => (held.open(connection), never()),
  });
  const host = new Host([worker], { onError() {} });
  await host.start();
  const stopping = failureOf(host.stop());
  await advance(20);
  await stopping;
  expect(await Scope.run((own) => pool.lease(own))).not.toBe(await held.passed);
});

test('a value is not lent again while the generator of a failed group closes on it', async () => {
  await using pool = new Pool(() => ({}), { max: 1 });
  const [pull, closing] = [gate(), gate()];
  async function* rows() {
    try {
      yield 1;
      yield await pull.passed;
    } finally {
      await closing.passed;
    }
  }
  const body = async (scope) => {
    const connection = await pool.lease(scope);
    await failureOf(scope.forEach(rows(), () => settle().then(raise(boom))));
    pull.open(2);
    await settle();
    return { connection };
  };
  const { connection } = await Scope.run(body, { onError() {} });
  expect(await Scope.run((own) => pool.lease(own))).not.toBe(connection);
  closing.open();
});

test.for(['another lazy', 'a child', 'a task'])(
  'a map is disposed though one value leases another through %s',
  async (way) => {
    const log = [];
    const client = new AsyncLazy((own) => map.lease(own, 'base'));
    const ways = {
      'another lazy': (own) => client.lease(own),
      'a child': (own) => map.lease(own.child(), 'base'),
      'a task': (own) =>
        void own.spawn((task) => map.lease(task, 'base').then(() => sleep(Infinity, task))),
    };
    const map = new LazyMap(async (own, key) => {
      if (key === 'derived') await ways[way](own);
      return logged(log, key)(own);
    });
    for (const key of ['base', 'derived']) await Scope.run((own) => map.lease(own, key));
    await map.disposeAsync();
    expect(new Set(log)).toEqual(new Set(['base', 'derived']));
  },
);

test('a retry does not inherit the expiry of what the failed try leased', async () => {
  vi.useFakeTimers();
  let tries = 0;
  await using token = new AsyncLazy(() => ({}), { maxAge: 100 });
  const connect = async (own) => {
    await token.lease(own);
    if (++tries === 1) throw boom;
    return tries;
  };
  await using connection = new AsyncLazy(connect, { retry: backoff({ delay: 150 }) });
  const first = connection.get();
  await advance(150);
  expect([await first, await connection.get()]).toEqual([2, 2]);
});

// JavaScriptCore's stacks do not say who awaits a function.
test.runIf(!globalThis.Bun).for(['reset', 'disposeAsync'])(
  'a run that awaits %s() of a lazy which its start leased is told so',
  async (method) => {
    const token = new AsyncLazy(() => ({}));
    const error = gate();
    const run = async () => {
      try {
        await token[method]();
      } catch (caught) {
        error.open(caught);
      }
    };
    await using host = new Host([service({ name: 'a', start: (own) => token.lease(own), run })]);
    await host.start();
    expect(await error.passed).toBeInstanceOf(DeadlockError);
  },
);

test("a lazy sees its owner's failure, also if an outsider's lease holds it up", async () => {
  const [outsider, outcome] = [new Scope(), gate()];
  const failure = failureOf(
    Scope.run(async (scope) => {
      await scope.lazy((own) => own.onExit(outcome.open)).lease(outsider);
      throw boom;
    }),
  );
  await settle();
  await outsider.disposeAsync();
  expect([await failure, (await outcome.passed).ok]).toEqual([boom, false]);
});

test('a disposal that waits for a lease still throws the error of a free value', async () => {
  const holder = new Scope();
  const map = new LazyMap((own, key) => void (key === 'free' && own.defer(raise(boom))));
  await Scope.run((own) => map.lease(own, 'free'));
  await map.lease(holder, 'held');
  const failure = failureOf(map.disposeAsync());
  await holder.disposeAsync();
  expect(await failure).toBe(boom);
});
