import { AsyncLazy, backoff, DeadlockError, errorsOf, LazyMap, Pool, Scope, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  captureConsole,
  collector,
  failureOf,
  gate,
  isPending,
  logged,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';
import { borrow, FACES, freezeFor, numbered, visit } from './support.js';

const [boom, bang] = [new Error('boom'), new Error('bang')];

describe.for(FACES)('%s', ([, make]) => {
  const hangsFirst = () => numbered((scope, { id }) => id === 1 && scope.defer(never));

  test.for([
    ['its closeTimeout', (resource, onError) => make(resource, { onError, closeTimeout: 50 })],
    [
      'that of the scope that uses it',
      (resource, onError) => {
        const face = make(resource);
        new Scope({ onError, closeTimeout: 50 }).use(face.owner);
        return face;
      },
    ],
  ])('a release that outlasts %s is reported, and the next value opens', async ([, setUp]) => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const { lease, invalidate } = setUp(hangsFirst().resource, onError);
    invalidate(await visit(lease));
    const next = visit(lease);
    await advance(49);
    expect(errors).toEqual([]);
    await advance(1);
    expect([errors.map(String), (await next).id]).toEqual([
      [expect.stringMatching(/^TimeoutError: db\/.*never did not finish within 50 ms/)],
      2,
    ]);
  });

  test("a value that opened before it had an owner takes that owner's closeTimeout", async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const { owner, lease, invalidate } = make((scope) => scope.acquire((own) => own.defer(never)));
    const value = await visit(lease);
    new Scope({ onError, closeTimeout: 50 }).use(owner);
    invalidate(value);
    await advance(50);
    expect(errors.map(({ code }) => code)).toEqual(['TENURE_TIMEOUT']);
  });

  test('its closeTimeout ends a disposal that hangs, but no lease', async () => {
    vi.useFakeTimers();
    const { resource, releases } = hangsFirst();
    const { owner, lease } = make(resource, { closeTimeout: 50 });
    const holder = borrow(lease);
    await holder.value;
    const failure = failureOf(owner.disposeAsync());
    await advance(5000);
    expect(releases()).toEqual([0]);
    await holder.end().then(() => advance(50));
    expect([(await failure).code, releases()]).toEqual(['TENURE_TIMEOUT', [1]]);
  });

  test('refuses a closeTimeout that is no duration', () => {
    expect(thrownBy(() => make(never, { closeTimeout: -1 })).message).toMatch(/^closeTimeout must/);
  });

  test('a notice names closeTimeout only where that would help', async () => {
    vi.useFakeTimers();
    const printed = captureConsole();
    const { owner, lease, invalidate } = make(hangsFirst().resource);
    const holder = borrow(lease);
    invalidate(await holder.value);
    await borrow(lease).value;
    await holder.end().then(() => advance(10_000));
    void owner.disposeAsync();
    await advance(10_000);
    expect(printed().map((line) => line.includes('Set closeTimeout'))).toEqual([true, false]);
  });

  test('a borrower that passes the value to use does not dispose it', async () => {
    const { resource, releases } = numbered();
    const { owner, lease } = make(resource);
    await Scope.run(async (scope) => void scope.use(await lease(scope)));
    expect(await visit(lease)).toMatchObject({ id: 1, releases: 0 });
    await owner.disposeAsync();
    expect(releases()).toEqual([1]);
  });

  test('a lease that is awaited goes with a scope that is moved', async () => {
    const opening = gate();
    const { resource, releases } = numbered(() => opening.passed);
    const { lease, invalidate } = make(resource);
    const { moved } = await Scope.run(async (scope) => {
      const leased = lease(scope);
      const heir = scope.move();
      opening.open();
      invalidate(await leased);
      return { moved: heir };
    });
    await settle();
    expect(releases()).toEqual([0]);
    await moved.disposeAsync().then(settle);
    expect(releases()).toEqual([1]);
  });

  test('a value whose factory returns its moved scope is retired with what that has leased', async () => {
    const { lease, invalidate } = make(numbered().resource);
    let inner;
    const client = new AsyncLazy(async (scope) => ((inner = await lease(scope)), scope.move()));
    await client.get();
    invalidate(inner);
    await settle();
    expect([client.state, inner.releases]).toEqual(['idle', 1]);
  });
});

test('a value is not lent twice when its borrower moves while it waits', async () => {
  const pool = new Pool(numbered().resource, { max: 1 });
  const first = borrow(pool.lease);
  await first.value;
  const { moved } = await Scope.run(async (scope) => {
    const leased = pool.lease(scope);
    const heir = scope.move();
    await first.end().then(() => leased);
    return { moved: heir };
  });
  const next = borrow(pool.lease);
  expect(await isPending(next.value)).toBe(true);
  await moved.disposeAsync();
  expect((await next.value).id).toBe(1);
});

test('a scope that has moved its lease away waits for the pool, with no DeadlockError', async () => {
  const pool = new Pool(numbered().resource, { max: 1 });
  await using app = new Scope();
  const { id } = await app.spawn(async (task) => {
    const [moved] = await task.acquire(async (own) => (await pool.lease(own), [own.move()]));
    void settle().then(() => moved.disposeAsync());
    return await pool.lease(task);
  });
  expect(id).toBe(1);
});

test('a release that overruns gives up its room in a pool of 1', async () => {
  vi.useFakeTimers();
  const { resource } = numbered((scope) => scope.defer(never));
  const pool = new Pool(resource, { max: 1, closeTimeout: 50, onError() {} });
  pool.invalidate(await visit(pool.lease));
  const next = visit(pool.lease);
  expect(await isPending(next)).toBe(true);
  await advance(50);
  expect((await next).id).toBe(2);
});

test.for([
  ['is opening', () => {}, 0],
  ['is open', (lazy) => lazy.get(), 0],
  ['is open, and other lazies are then used', (lazy) => lazy.get(), 40],
])(
  'a scope closes though it holds a lease on its lazy, which is disposed while the next value %s',
  async ([, wait, others]) => {
    const { resource, releases } = numbered(settle);
    await Scope.run(async (scope) => {
      const user = await scope.acquire((own) => own);
      const lazy = scope.lazy(resource);
      lazy.invalidate(await lazy.lease(scope));
      lazy.start();
      await wait(lazy);
      void lazy.disposeAsync();
      for (let count = 0; count < others; count++) await scope.lazy(() => {}).get(user);
    });
    expect(releases()).toEqual([1, 1]);
  },
);

test("an owner waits for the pool's only value while its timed-out opening rolls back", async () => {
  vi.useFakeTimers();
  const rollback = gate();
  const pool = new Pool(numbered().resource, { max: 1 });
  await using scope = new Scope();
  const open = async (own) => {
    await pool.lease(own);
    own.defer(() => rollback.passed);
    await sleep(Infinity, own);
  };
  const failure = failureOf(scope.acquire(open, { timeout: 50 }));
  await advance(50).then(() => advance(1000));
  await failure;
  const again = pool.lease(scope);
  expect(await isPending(again)).toBe(true);
  rollback.open();
  expect((await again).id).toBe(1);
});

// JavaScriptCore's stacks do not say who awaits a function.
test.runIf(!globalThis.Bun)(
  "a reset that ends in a DeadlockError gives its release's error to onError",
  async () => {
    const { errors, onError } = collector();
    const { resource } = numbered((scope, { id }) => id === 2 && scope.defer(raise(boom)));
    const token = new AsyncLazy(resource, { onError });
    const body = async (scope) => {
      token.invalidate(await token.lease(scope));
      await token.get();
      await token.reset();
    };
    expect([await failureOf(Scope.run(body)), errors]).toEqual([expect.any(DeadlockError), [boom]]);
  },
);

describe.for([
  ['get() of its lazies', (scope, resource) => scope.lazy(resource).get()],
  ['get(scope) of its lazies', (scope, resource) => scope.lazy(resource).get(scope)],
  ['leases on its lazies', (scope, resource) => scope.lazy(resource).lease(scope)],
  ['get() of lazies that it uses', (scope, resource) => scope.use(new AsyncLazy(resource)).get()],
])('Promise.all of two %s', ([, start]) => {
  const rollsBackBadly = (scope) => (scope.defer(raise(bang)), sleep(Infinity, scope));
  const both = (scope, second) => Promise.all([start(scope, raise(boom)), start(scope, second)]);

  test('keeps the error of the second rollback', async () => {
    const failure = await failureOf(Scope.run((scope) => both(scope, rollsBackBadly)));
    expect(errorsOf(failure)).toEqual([boom, bang]);
  });

  test('keeps it in a block too', async () => {
    const block = async () => {
      await using scope = new Scope();
      await both(scope, rollsBackBadly);
    };
    expect(errorsOf(await failureOf(block()))).toEqual([boom, bang]);
  });

  test('keeps a second failure that comes with the first', async () => {
    const failure = await failureOf(Scope.run((scope) => both(scope, raise(bang))));
    expect(errorsOf(failure)).toEqual([boom, bang]);
  });
});

test('Promise.all of two leases on pools keeps both failures', async () => {
  const leases = [boom, bang].map((error) => new Pool(raise(error)).lease);
  const body = (scope) => Promise.all(leases.map((lease) => lease(scope)));
  expect(errorsOf(await failureOf(Scope.run(body)))).toEqual([boom, bang]);
});

test('cacheFailure does not keep the cancellation of a warm-up from a task in its grace', async () => {
  const got = gate();
  const app = new Scope();
  const factory = vi.fn(() => 'db').mockImplementationOnce((own) => sleep(Infinity, own));
  const db = app.lazy(factory, { cacheFailure: true });
  db.start();
  const ask = (late) => db.get(late).then(got.open, got.fail);
  app.forget(() => settle().then(() => app.forget(ask, { grace: 5000 })));
  await app.disposeAsync();
  expect(await got.passed).toBe('db');
});

test('a task in its grace can be the first to use the lazy of a child that is still open', async () => {
  const log = [];
  const app = new Scope();
  const open = (own) => sleep(0, own).then(() => logged(log, 'db')(own));
  const db = app.child().child().lazy(open);
  const task = app.spawn((own) => settle().then(() => db.get(own)), { grace: 60_000 });
  await app.disposeAsync();
  expect([await task, log]).toEqual(['db', ['db']]);
});

test("a child's own close ends an opening that a grace above it had spared", async () => {
  const app = new Scope();
  const child = app.child();
  const opening = failureOf(child.lazy((own) => sleep(Infinity, own)).get());
  app.forget(() => settle().then(() => child.disposeAsync()), { grace: Infinity });
  await app.disposeAsync();
  expect((await opening).code).toBe('TENURE_CANCELLED');
});

test('an opening is not spared for the grace of a task of its own', async () => {
  vi.useFakeTimers();
  const app = new Scope({ onError() {} });
  const open = (own) => (own.forget((task) => sleep(Infinity, task), { grace: 50 }), never());
  app.lazy((own) => Promise.race([open(own), sleep(Infinity, own)])).start();
  const closing = app.disposeAsync();
  await advance(50);
  expect(await isPending(closing)).toBe(false);
});

test('inspect shows what a lazy of the scope is opening in that lazy', () => {
  const app = new Scope({ name: 'app' });
  app.lazy((own) => (own.defer(settle), never()), { name: 'db' }).start();
  expect(app.inspect().children).toMatchObject([
    { name: 'db', state: 'starting', children: [{ name: 'settle' }] },
  ]);
});

test("a waitTimeout has the error that the pool's opening is being retried for as its cause", async () => {
  vi.useFakeTimers();
  let tries = 0;
  const retry = backoff({ attempts: Infinity, delay: 20, factor: 1 });
  const pool = new Pool(() => raise(`wrong password ${++tries}`)(), { retry, waitTimeout: 50 });
  const { value } = borrow(pool.lease);
  await advance(50);
  expect(await failureOf(value)).toMatchObject({
    code: 'TENURE_TIMEOUT',
    cause: 'wrong password 3',
  });
  await pool.disposeAsync();
});

test('a value that validate is checking does not count as leased', async () => {
  const pool = new Pool(numbered().resource, { validate: never });
  await visit(pool.lease);
  await borrow(pool.lease).end();
  expect(pool.stats).toEqual({ open: 1, leased: 0, waiting: 0 });
});

test('a waitTimeout says so if it is validate that is slow', async () => {
  vi.useFakeTimers();
  const pool = new Pool(() => ({}), { name: 'db', max: 1, validate: never, waitTimeout: 50 });
  await visit(pool.lease);
  const { value } = borrow(pool.lease);
  await advance(50);
  expect((await failureOf(value)).message).toBe(
    'borrower waited 50 ms for "db". It has 0 opening, 1 in validate, 0 closing and 0 leased.',
  );
});

test('a borrower does not dispose a value that a lazy had borrowed before it', async () => {
  const pool = new Pool(numbered().resource, { max: 1 });
  await Scope.run((scope) => scope.lazy(pool.lease).get());
  await Scope.run(async (scope) => void scope.use(await pool.lease(scope)));
  expect(await visit(pool.lease)).toMatchObject({ id: 1, releases: 0 });
});

test.for([
  ['is awaited', (_, leased) => leased],
  [
    'is held, and the lazy opens again',
    async (db, leased) => (db.invalidate(await leased), db.get()),
  ],
])('a scope closes though it uses a moved scope whose lease on its lazy %s', async ([, then]) => {
  const { resource, releases } = numbered(settle);
  await Scope.run(async (request) => {
    const db = request.lazy(resource);
    await request.spawn((task) => {
      const leased = db.lease(task);
      request.use(task.move());
      return then(db, leased);
    });
  });
  expect(new Set(releases())).toEqual(new Set([1]));
});

test('a second try is not stale for what the first one had leased', async () => {
  const closing = gate();
  const [a, b] = [new AsyncLazy(numbered().resource), new AsyncLazy(numbered().resource)];
  const { resource } = numbered(async (own, { id }) => {
    const [first] = await Promise.all([a.lease(own), b.lease(own)]);
    if (id > 1) return;
    own.defer(() => closing.passed);
    a.invalidate(first);
  });
  const client = new AsyncLazy(resource);
  const value = client.get();
  await settle();
  b.invalidate(b.value);
  closing.open();
  await value.then(settle);
  expect(await value).toMatchObject({ id: 2, releases: 0 });
});

test('a reset from inside maxAge cancels that value, and the next one opens', async () => {
  const { resource, releases } = numbered();
  const maxAge = ({ id }) => (id === 1 && void lazy.reset(), Infinity);
  const lazy = new AsyncLazy(resource, { maxAge });
  expect((await failureOf(lazy.get())).message).toMatch(/was reset/);
  expect([(await lazy.get()).id, releases()]).toEqual([2, [1, 0]]);
});

test('min does not open again after a maxAge that throws', async () => {
  const { errors, onError } = collector();
  await using _ = new Pool(() => ({}), { min: 1, maxAge: raise(boom), onError });
  await settle();
  expect(errors).toEqual([boom]);
});

test('a value expires with what its source is made from, though no timer ran', async () => {
  const token = new AsyncLazy(numbered().resource, { maxAge: 60_000 });
  const client = new AsyncLazy(new AsyncLazy(token.lease, { maxAge: 1e6 }).lease);
  await client.get();
  freezeFor(vi, 120_000);
  expect((await client.get()).id).toBe(2);
});

test('lazies that are nested 10,000 deep open and close', async () => {
  const log = [];
  const level = (depth) => async (scope) => {
    await undefined;
    return depth === 0 ? logged(log, 'innermost')(scope) : await scope.lazy(level(depth - 1)).get();
  };
  await Scope.run(level(10_000));
  expect(log).toEqual(['innermost']);
});

describe("a lazy's failure does not fail its owner", () => {
  const failsWhenCancelled = (own) => sleep(Infinity, own).catch(raise(bang));

  test('if that was a warm-up, whose error goes to onError', async () => {
    const { errors, onError } = collector();
    const body = (scope) => (scope.lazy(failsWhenCancelled).start(), raise(boom)());
    expect([await failureOf(Scope.run(body, { onError })), errors]).toEqual([boom, [bang]]);
  });

  test('if a task in its grace has handled it', async () => {
    const body = (scope) => {
      const cache = scope.lazy(raise(bang));
      scope.forget(() => settle().then(() => failureOf(cache.get())), { grace: 5000 });
      throw boom;
    };
    expect(await failureOf(Scope.run(body))).toBe(boom);
  });

  test('a second time, if the body has wrapped it', async () => {
    const body = (scope) => {
      const db = scope.lazy(() => settle().then(raise(boom)));
      const repository = scope.lazy(() => db.get());
      return repository.get().catch((cause) => raise(new Error('unavailable', { cause }))());
    };
    expect(await failureOf(Scope.run(body))).toMatchObject({ message: 'unavailable', cause: boom });
  });
});

test('a handle that counts its uses is disposed once for each key that uses it', async () => {
  let uses = 0;
  const handle = { [Symbol.asyncDispose]: async () => void uses-- };
  const map = new LazyMap((own) => (uses++, own.use(handle)));
  for (const key of 'ab') await visit(map.lease, key);
  await map.disposeAsync();
  expect(uses).toBe(0);
});

test('an error that Promise.all drops goes to onError if a grace let that opening go on', async () => {
  const { errors, onError } = collector();
  const body = (scope) => {
    const second = scope.lazy(() => settle().then(raise(bang)));
    scope.forget(() => settle().then(settle), { grace: 5000 });
    return Promise.all([scope.lazy(raise(boom)).get(), second.get()]);
  };
  expect([await failureOf(Scope.run(body, { onError })), errors]).toEqual([boom, [bang]]);
});

test('a reset waits for a holder that has timed out and is rolling back', async () => {
  const token = new AsyncLazy(() => ({}));
  const open = async (own) => {
    await token.lease(own);
    // Long enough for the reset to be asked who awaits it.
    own.defer(() => sleep(1900));
    await sleep(Infinity, own);
  };
  const body = async (scope) => {
    await failureOf(scope.acquire(open, { timeout: 0 }));
    await token.reset();
    return token.state;
  };
  expect(await Scope.run(body)).toBe('idle');
});

test('a value is not lent again under a cleanup that overran after one that threw at once', async () => {
  vi.useFakeTimers();
  const pool = new Pool(numbered().resource);
  const holder = new Scope({ closeTimeout: 50 });
  await pool.lease(holder);
  holder.defer(async () => {});
  holder.defer(never);
  await holder.acquire(() => {});
  holder.defer(raise(boom));
  await Promise.all([failureOf(holder.disposeAsync()), advance(50)]);
  expect((await visit(pool.lease)).id).toBe(2);
});

test.runIf(!globalThis.Bun)(
  'a reset is a deadlock if a cancelled, open resource holds the lease',
  async () => {
    const token = new AsyncLazy(() => ({}));
    const body = async (scope) => {
      await scope
        .acquire((own) => token.lease(own).then(() => ({ own })))
        .then(({ own }) => own.cancel());
      await token.reset();
    };
    expect(await failureOf(Scope.run(body))).toBeInstanceOf(DeadlockError);
  },
);

test.for(['lease', 'get'])(
  "a task's lease that is over does not put its resource ahead of a newer one's %s",
  async (method) => {
    const log = [];
    await Scope.run(async (app) => {
      const db = await app.acquire((own) => ({ own, lazy: own.lazy(logged(log, 'db')) }));
      const audit = await app.acquire(async (own) => {
        await db.lazy[method](own);
        return { name: logged(log, 'audit')(own), pool: own.use(new Pool(() => ({}))) };
      });
      await db.own.spawn(audit.pool.lease);
    });
    expect(log).toEqual(['audit', 'db']);
  },
);

test('a borrower waits for the lease of a resource of its scope that is being disposed', async () => {
  const release = gate();
  const pool = new Pool(numbered().resource, { max: 1 });
  await using scope = new Scope();
  const { own } = await scope.acquire(async (inner) => {
    await pool.lease(inner);
    inner.defer(() => release.passed);
    return { own: inner };
  });
  const [closing, again] = [own.disposeAsync(), pool.lease(scope)];
  release.open();
  expect((await closing.then(() => again)).id).toBe(1);
});

test('a resource closes ahead of a lazy that a child of it still leases, if that leases from it', async () => {
  const log = [];
  await Scope.run(
    async (app) => {
      const connection = app.lazy((own) => ({ name: logged(log, 'connection')(own), own }));
      const { own } = await connection.get();
      await app.acquire(async (worker) => {
        await connection.lease(worker.child());
        await worker.lazy(logged(log, 'config')).lease(own);
      });
    },
    { closeTimeout: 5000 },
  ).catch((error) => log.push(error));
  expect(log).toEqual(['config', 'connection']);
});

test('with no transaction, a brief lease of a task does not upset the order', async () => {
  const [log, work] = [[], gate()];
  const running = Scope.run(async (app) => {
    const module = (name) => app.acquire((own) => ({ own, lazy: own.lazy(logged(log, name)) }));
    const [a, b, c] = [await module('a'), await module('b'), await module('c')];
    await Promise.all([a.lazy.lease(c.own), b.lazy.lease(a.own), b.lazy.get(c.own)]);
    void b.own.spawn((task) => c.lazy.lease(task).then(() => work.passed));
    await settle();
  });
  await settle().then(settle).then(work.open);
  await running;
  expect(log).toEqual(['c', 'a', 'b']);
});

test('a cleanup that waits for the value of its own resource is told who holds it', async () => {
  vi.useFakeTimers();
  const pool = new Pool(() => ({}), { max: 1, waitTimeout: 50, name: 'db' });
  await using scope = new Scope({ name: 'app' });
  const open = async (own) => {
    await pool.lease(own);
    own.defer(() => pool.lease(scope));
    return { own };
  };
  const { own } = await scope.acquire(open, { name: 'cache' });
  const failure = failureOf(own.disposeAsync());
  await advance(50);
  expect((await failure).message).toMatch('All 1 are leased, longest by app/cache');
});
