// A value of scope.lazy that has an onExit is as safe as one from acquire.

import { AsyncLazy, DeadlockError, Pool, Scope, sleep, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { over, transaction } from '../support/resources.js';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  logged,
  never,
  raise,
  settle,
} from '../support/steer.js';
import { borrow, freezeFor, numbered, visit } from './support.js';

const boom = new Error('boom');

test.for([
  ['the body', (scope, tx) => tx.lease(scope)],
  ['a task of it', (scope, tx) => scope.spawn((task) => tx.lease(task).then(never))],
  ['a resource of it', (scope, tx) => scope.acquire(tx.lease)],
])('it rolls back at the timeout of its scope, though %s has leased it', async ([, lease]) => {
  vi.useFakeTimers();
  const log = [];
  const body = (scope) => lease(scope, scope.lazy(transaction(log))).then(never);
  const failure = failureOf(Scope.run(body, { timeout: 50 }));
  await advance(50);
  expect([await failure, log]).toEqual([expect.any(TimeoutError), ['rollback']]);
});

describe.for([
  ['expires', () => advance(100)],
  ['expires with no timer run', async (_, __, tx) => (freezeFor(vi, 1000), tx.get())],
  ['is invalidated', (pool, connection) => pool.invalidate(connection)],
  ['fails', (_, connection) => connection.scope.fail(new Error('lost'))],
  ['is of a pool that is disposed', (pool) => void pool.disposeAsync()],
  [
    'has a holder that is abandoned',
    (_, __, tx, scope) =>
      Promise.all([
        failureOf(scope.acquire((own) => tx.lease(own).then(never), { timeout: 10 })),
        advance(10),
      ]),
  ],
])('if the connection that it leased %s', ([, befall]) => {
  test.for([
    ['rolls back with a body that throws', raise(boom), 'rollback'],
    ['commits with one that returns', () => {}, 'commit'],
  ])('it keeps that, and %s', async ([, end, outcome]) => {
    vi.useFakeTimers();
    const log = [];
    const { resource, releases } = numbered();
    const pool = new Pool(resource, { maxAge: 100, onError() {} });
    let meanwhile;
    await Scope.run(async (scope) => {
      const tx = scope.lazy(over(pool.lease, log));
      const connection = await tx.get();
      await befall(pool, connection, tx, scope);
      await settle();
      meanwhile = [[...log], releases(), (await tx.get()) === connection];
      end();
    }).catch((error) => expect(error).toBe(boom));
    await settle();
    expect([meanwhile, log, releases()]).toEqual([[[], [0], true], [outcome], [1]]);
  });
});

test.for([
  ['a resource', (scope, resource) => scope.acquire(resource)],
  ['a lazy of its own', (scope, resource) => scope.lazy(resource).get()],
  ['a child', (scope, resource) => resource(scope.child())],
])('an onExit in %s makes it one too', async ([, nest]) => {
  const log = [];
  const token = new AsyncLazy(() => ({}));
  const body = async (scope) => {
    const tx = scope.lazy(async (own) => {
      await nest(own, transaction(log));
      return await token.lease(own);
    });
    token.invalidate(await tx.get());
    await settle();
    expect([tx.state, log]).toEqual(['ready', []]);
    throw boom;
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback']]);
});

test('a value with no onExit is still retired with what it leased', async () => {
  const log = [];
  const token = new AsyncLazy(numbered().resource);
  await using scope = new Scope();
  const client = scope.lazy((own) => (logged(log, 'client')(own), token.lease(own)));
  token.invalidate(await client.get());
  expect([(await client.get()).id, log]).toEqual([2, ['client']]);
});

test('it is kept if what it leased goes out of use while it opens', async () => {
  const log = [];
  const token = new AsyncLazy(numbered().resource);
  const open = async (own) => token.invalidate(await over(token.lease, log)(own));
  await failureOf(Scope.run((scope) => scope.lazy(open).get().then(raise(boom))));
  expect(log).toEqual(['rollback']);
});

test("one that gets its onExit after it was retired still sees its scope's outcome", async () => {
  const log = [];
  const token = new AsyncLazy(() => ({}));
  const body = async (scope) => {
    const lazy = scope.lazy(async (own) => ({ own, token: await token.lease(own) }));
    await scope.spawn(async (task) => {
      const value = await lazy.lease(task);
      token.invalidate(value.token);
      transaction(log)(value.own);
    });
    await settle();
    throw boom;
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback']]);
});

test('what is made from it is not reopened because its connection has expired', async () => {
  const pool = new Pool(() => ({}), { maxAge: 60_000 });
  await using scope = new Scope();
  const tx = scope.lazy(over(pool.lease, []));
  await tx.get();
  freezeFor(vi, 120_000);
  const open = vi.fn((own) => tx.lease(own));
  const repository = scope.lazy(open);
  await repository.get().then(() => repository.get());
  expect(open).toHaveBeenCalledOnce();
});

describe("while another tree's lease delays its release", () => {
  function start(resource, options) {
    const outsider = new Scope();
    let own;
    const body = (scope) => (own = scope).lazy(resource).lease(outsider);
    const answer = Scope.run(body, options).then(
      () => 'returned',
      (error) => error,
    );
    return { answer, own, end: () => outsider.disposeAsync().then(settle) };
  }

  test('a deadline that passes rolls it back', async () => {
    vi.useFakeTimers();
    const log = [];
    const { answer, end } = start(transaction(log), { timeout: 50 });
    await advance(50).then(() => advance(1000));
    expect([await answer, log]).toEqual([expect.any(TimeoutError), []]);
    await end();
    expect(log).toEqual(['rollback']);
  });

  test('a deadline that passes during the commit fails nothing', async () => {
    vi.useFakeTimers();
    const commit = gate();
    const log = [];
    const slow = (scope) => scope.onExit(({ ok }) => commit.passed.then(() => log.push(ok)));
    const { answer, end } = start(slow, { timeout: 50 });
    await settle().then(end);
    await advance(50).then(() => advance(5000));
    commit.open();
    expect([await answer, log]).toEqual(['returned', [true]]);
  });

  test('a failure of its scope rolls it back', async () => {
    const log = [];
    const { answer, own, end } = start(transaction(log));
    await settle();
    own.fail(boom);
    await end();
    expect([await answer, log]).toEqual([boom, ['rollback']]);
  });

  test('a block with no commit() rolls it back', async () => {
    const log = [];
    const [scope, outsider] = [new Scope(), new Scope()];
    await scope.lazy(transaction(log)).lease(outsider);
    await Promise.all([scope.disposeAsync(), settle().then(() => outsider.disposeAsync())]);
    expect(log).toEqual(['rollback']);
  });
});

test.for([
  ['reset', (tx) => tx.reset()],
  ['invalidate', (tx) => tx.invalidate(tx.value)],
  ['its disposal', (tx) => tx.disposeAsync()],
  ['its own age', () => advance(100)],
])('it commits when %s ends it', async ([, end]) => {
  vi.useFakeTimers();
  const log = [];
  const body = async (scope) => {
    const tx = scope.lazy(transaction(log), { maxAge: 100 });
    await tx.get();
    await end(tx);
    throw boom;
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['commit']]);
});

test('a failure of its own rolls it back', async () => {
  const log = [];
  const { errors, onError } = collector();
  const open = (own) => (transaction(log)(own), own);
  await Scope.run(async (scope) => (await scope.lazy(open).get()).fail(boom), { onError });
  expect([log, errors]).toEqual([['rollback'], [boom]]);
});

test.for([
  ['it', (token) => token.lease],
  ['a lazy that it leased', (token) => new AsyncLazy(token.lease).lease],
])('its own body can await the reset of what %s has leased', async ([, through]) => {
  const log = [];
  const token = new AsyncLazy(logged(log, 'token'));
  await Scope.run(async (scope) => {
    await scope.lazy(over(through(token), log)).get();
    await token.reset().then(() => token.reset());
    log.push('reset');
  });
  await settle();
  expect(log).toEqual(['reset', 'commit', 'token']);
});

test('a reset stops waiting for an opening that turns out to be one', async () => {
  const opening = gate();
  const token = new AsyncLazy(() => ({}));
  await using scope = new Scope();
  scope.lazy((own) => over(token.lease, [])(own).then(() => opening.passed)).start();
  await settle();
  const reset = token.reset();
  expect(await isPending(reset)).toBe(true);
  opening.open();
  await reset;
});

// JavaScriptCore's stacks do not say who awaits a function.
test.runIf(!globalThis.Bun).for([
  ['its pool', (pool) => pool.lease],
  ['the pool of a lazy that it leased', (pool) => new AsyncLazy(pool.lease).lease],
])('a body that awaits the disposal of %s is told so', async ([, through]) => {
  const log = [];
  const pool = new Pool(() => ({}));
  const body = async (scope) => {
    await scope.lazy(over(through(pool), log)).get();
    await pool.disposeAsync();
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([
    expect.any(DeadlockError),
    ['rollback'],
  ]);
});

test('it is released before a lazy that it has leased, even one that uses it in turn', async () => {
  const log = [];
  await Scope.run(async (scope) => {
    let isSecond = false;
    const token = scope.lazy(async (own) => {
      if (isSecond) await tx.get(own);
      return logged(log, 'token')(own);
    });
    const tx = scope.lazy(over(token.lease, log));
    token.invalidate(await tx.get());
    isSecond = true;
    await token.get();
  });
  expect(log).toEqual(['commit', 'token', 'token']);
});

test.for([
  ['a lease on its own lazy', (scope, open) => scope.lazy(open).lease(scope)],
  ['a get of its own lazy', (scope, open) => scope.lazy(open).get()],
  ['a get of a lazy that it uses', (scope, open) => scope.use(new AsyncLazy(open)).get()],
  ["a lease on another's lazy", (scope, open) => new AsyncLazy(open).lease(scope)],
  [
    "a lease on another's lazy whose factory moves its scope",
    (scope, open) => new AsyncLazy((own) => open(own).then(() => own.move())).lease(scope),
  ],
  [
    'a lease on a lazy that is made from another',
    (scope, open) => new AsyncLazy(new AsyncLazy(open).lease).lease(scope),
  ],
])('a connection is not lent again while an abandoned body has it by %s', async ([, reach]) => {
  vi.useFakeTimers();
  const { resource, releases } = numbered();
  const pool = new Pool(resource, { max: 1 });
  const body = (scope) => reach(scope, over(pool.lease, [])).then(never);
  const failure = failureOf(Scope.run(body, { timeout: 50 }));
  await advance(50).then(() => failure);
  expect([(await visit(pool.lease)).id, releases()]).toEqual([2, [1, 0]]);
});

test('its connection is lent again after a scope that ended in good order', async () => {
  const pool = new Pool(numbered().resource, { max: 1 });
  await failureOf(Scope.run((scope) => scope.lazy(over(pool.lease, [])).get().then(raise(boom))));
  expect((await borrow(pool.lease).value).id).toBe(1);
});

describe('while its scope closes', () => {
  test.for([
    ['as it is', (own) => own],
    ['moved', (own) => own.move()],
  ])("a factory's scope that is returned %s sees a late failure", async ([, give]) => {
    const [log, outsider] = [[], new Scope()];
    let request;
    const open = (own) => (transaction(log)(own), own.defer(() => request.fail(boom)), give(own));
    const failure = failureOf(Scope.run((scope) => (request = scope).lazy(open).lease(outsider)));
    await settle().then(() => outsider.disposeAsync());
    expect([await failure, log]).toEqual([boom, ['rollback']]);
  });

  test('one that was invalidated, and is still leased, rolls back with that scope', async () => {
    const [log, outsider] = [[], new Scope()];
    const body = async (scope) => {
      const tx = scope.lazy(transaction(log));
      tx.invalidate(await tx.lease(outsider));
      throw boom;
    };
    const failure = failureOf(Scope.run(body));
    await settle().then(() => outsider.disposeAsync());
    expect([await failure, log]).toEqual([boom, ['rollback']]);
  });

  test('a failure of its own fails that scope', async () => {
    const log = [];
    const body = async (scope) => {
      const own = await scope.lazy((inner) => (transaction(log)(inner), inner)).get();
      scope.defer(() => own.fail(boom));
    };
    expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback']]);
  });

  test("its own closeTimeout holds in place of the scope's, also after a lease", async () => {
    vi.useFakeTimers();
    const [log, outsider] = [[], new Scope()];
    const slow = (own) => own.onExit(({ ok }) => sleep(100).then(() => log.push(ok)));
    const body = (scope) => scope.lazy(slow, { closeTimeout: 1000 }).lease(outsider);
    const running = Scope.run(body, { closeTimeout: 50 });
    await advance(5).then(() => outsider.disposeAsync());
    await advance(100).then(() => running);
    expect(log).toEqual([true]);
  });

  test('it ends ahead of a lazy that it has leased, in a ring of three', async () => {
    const log = [];
    await Scope.run(async (job) => {
      const opened = (name) => (own) => (logged(log, name)(own), { own });
      const [source, third] = [job.lazy(opened('source')), job.lazy(opened('third'))];
      const tx = job.lazy(over(source.lease, log));
      await tx.get((await third.get()).own);
      await third.get((await source.get()).own);
    });
    expect(log.filter((name) => name !== 'third')).toEqual(['commit', 'source']);
  });

  test('it ends ahead of a newer pool that uses a lazy which has opened again', async () => {
    const log = [];
    await Scope.run(async (job) => {
      const token = job.lazy(() => ({}));
      const tx = job.lazy(over((own) => pool.lease(own), log));
      const pool = job.use(new Pool((own) => (logged(log, 'connection')(own), token.get(own))));
      await tx.get();
      await token.reset().then(() => token.get());
    });
    expect(log).toEqual(['commit', 'connection']);
  });

  test('its failure fails that scope from inside a resource too', async () => {
    const log = [];
    const open = (inner) => (transaction(log)(inner), { inner });
    const body = async (scope) => {
      const { inner } = await scope.acquire((own) => own.lazy(open).get());
      scope.defer(() => inner.fail(boom));
    };
    expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback']]);
  });
});

test("one that a resource makes in its owner, and returns, sees that owner's outcome", async () => {
  const log = [];
  const open = (scope) =>
    scope.acquire(async () => {
      const tx = scope.lazy(transaction(log));
      await tx.get();
      return tx;
    });
  await Scope.run(open);
  await failureOf(Scope.run((scope) => open(scope).then(raise(boom))));
  expect(log).toEqual(['commit', 'rollback']);
});

test('a value that is one only while a task of it has an onExit is retired after that', async () => {
  const [log, work] = [[], gate()];
  const { resource, releases } = numbered();
  const pool = new Pool(resource, { max: 1 });
  await using app = new Scope();
  const client = app.lazy((own) => {
    const commit = ({ ok }) => settle().then(() => log.push(ok ? 'commit' : 'rollback'));
    void own.spawn((task) => (task.onExit(commit), work.passed));
    return pool.lease(own);
  });
  pool.invalidate(await client.get());
  await settle();
  expect([log, releases()]).toEqual([[], [0]]);
  work.open();
  expect([(await visit(pool.lease)).id, log, client.state]).toEqual([2, ['commit'], 'idle']);
});

test('a reset waits again for a value that a transaction has let go', async () => {
  const release = gate();
  const token = new AsyncLazy((own) => (own.defer(() => release.passed), {}));
  await Scope.run(async (scope) => token.invalidate(await scope.lazy(over(token.lease, [])).get()));
  const waits = [token.reset(), token.get()];
  expect(await isPending(Promise.race(waits))).toBe(true);
  release.open();
  await Promise.all(waits);
});

test('one that a resource returns unopened still takes its place when it opens', async () => {
  const log = [];
  await Scope.run(async (scope) => {
    const db = scope.lazy(logged(log, 'db'));
    const tx = await scope.acquire(() => scope.lazy(over(() => db.get(), log)));
    await tx.get();
  });
  expect(log).toEqual(['commit', 'db']);
});

test("one that its scope passes to use still sees that scope's outcome", async () => {
  const log = [];
  const body = async (scope) => {
    const tx = scope.lazy(transaction(log));
    await tx.get();
    scope.defer(() => log.push('older'));
    scope.use(tx);
    throw boom;
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback', 'older']]);
});

test('one that a resource has returned sees a failure that comes while a lease delays it', async () => {
  const [log, outsider] = [[], new Scope()];
  let request;
  const open = async () => {
    const tx = request.lazy(transaction(log));
    await tx.lease(outsider);
    return tx;
  };
  const failure = failureOf(Scope.run((scope) => (request = scope).acquire(open)));
  await settle();
  request.fail(boom);
  await outsider.disposeAsync();
  expect([await failure, log]).toEqual([boom, ['rollback']]);
});

test('it ends ahead of a lazy that it keeps through another, though that uses its module', async () => {
  const log = [];
  await Scope.run(async (app) => {
    const db = app.lazy((own) => (logged(log, 'db')(own), module.metrics.get(own)));
    const module = await app.acquire((own) => {
      const connection = own.lazy(db.lease);
      return { metrics: own.lazy(() => {}), tx: own.lazy(over(connection.lease, log)) };
    });
    await module.tx.get();
  });
  expect(log).toEqual(['commit', 'db']);
});
