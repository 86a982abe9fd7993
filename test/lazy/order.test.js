import { AsyncLazy, Scope } from 'tenure';
import { expect, test } from 'vitest';
import { failureOf, logged, settle } from '../support/steer.js';

/** Opens a resource that logs its release, and gives its scope. */
async function openUser(app, log, name = 'user') {
  const { scope } = await app.acquire((own) => (logged(log, name)(own), { scope: own }));
  return scope;
}

/** What a scope releases, in order, after `body` has filled it. */
async function releasesOf(body) {
  const log = [];
  await Scope.run((app) => body(app, log));
  return log;
}

test.for([
  ['of the scope', (app, resource) => app.lazy(resource)],
  ['passed to use', (app, resource) => app.use(new AsyncLazy(resource))],
])('a lazy %s is released after an older resource that passed its scope', async ([, own]) => {
  const released = await releasesOf(async (app, log) => {
    await app.acquire(logged(log, 'oldest'));
    const user = await openUser(app, log);
    const db = own(app, logged(log, 'db'));
    await db.get(user);
    app.defer(() => log.push('newest'));
  });
  expect(released).toEqual(['newest', 'user', 'db', 'oldest']);
});

test.for([
  ['a task of it', (user, db) => user.spawn((task) => db.get(task))],
  ['a child of it', (user, db) => db.get(user.child())],
  ['a resource in it', (user, db) => user.acquire((inner) => db.get(inner))],
  ['it, when the lazy was ready', (user, db) => db.get().then(() => db.get(user))],
  [
    'it, before a reset',
    (user, db) =>
      db
        .get(user)
        .then(() => db.reset())
        .then(() => db.get()),
  ],
])('a resource is a user if the scope was that of %s', async ([, use]) => {
  const released = await releasesOf(async (app, log) => {
    const db = app.lazy(logged(log, 'db'));
    await use(await openUser(app, log), db);
  });
  expect(released.slice(-2)).toEqual(['user', 'db']);
});

test('a scope passed to use is a user too', async () => {
  const released = await releasesOf(async (app, log) => {
    const db = app.lazy(logged(log, 'db'));
    const user = app.use(new Scope());
    logged(log, 'user')(user);
    await user.spawn((task) => db.get(task));
  });
  expect(released).toEqual(['user', 'db']);
});

test('a lazy inside a newer resource outlives its user, with that resource', async () => {
  const released = await releasesOf(async (app, log) => {
    const user = await openUser(app, log);
    const { db } = await app.acquire((module) => ({ db: module.lazy(logged(log, 'db')) }));
    await db.get(user);
  });
  expect(released).toEqual(['user', 'db']);
});

test.for([
  ['passed their scopes', (lazy, scope) => lazy.get(scope)],
  ['used a plain get()', (lazy) => lazy.get()],
])('a chain of lazies that %s goes behind the user, in its order', async ([, get]) => {
  const released = await releasesOf(async (app, log) => {
    const link = (name, next) =>
      app.lazy(async (own) => logged(log, name)(own, next && (await get(next, own))));
    const db = link('db', link('secrets', link('config')));
    await db.get(await openUser(app, log));
  });
  expect(released).toEqual(['user', 'db', 'secrets', 'config']);
});

test('a lazy outlives the oldest of its users, and the others keep their order', async () => {
  const released = await releasesOf(async (app, log) => {
    const db = app.lazy(logged(log, 'db'));
    const users = [];
    for (const name of 'abc') users.push(await openUser(app, log, name));
    await Promise.all([db.get(users[2]), db.get(users[0])]);
  });
  expect(released).toEqual(['c', 'b', 'a', 'db']);
});

test('a lazy that was made after the user stays ahead of it', async () => {
  const released = await releasesOf(async (app, log) => {
    const db = app.lazy(logged(log, 'db'));
    const user = await openUser(app, log);
    await app.lazy(logged(log, 'later')).get();
    await db.get(user);
  });
  expect(released).toEqual(['later', 'user', 'db']);
});

test.for([2, 3])(
  '%i lazies that use each other in a ring are each released once',
  async (count) => {
    const released = await releasesOf(async (app, log) => {
      const ring = Array.from({ length: count }, (_, index) =>
        app.lazy((scope) => (logged(log, index)(scope), { scope })),
      );
      const values = [];
      for (const lazy of ring) values.push(await lazy.get());
      for (const [index, { scope }] of values.entries()) await ring[(index + 1) % count].get(scope);
    });
    expect(released).toEqual(count === 2 ? [1, 0] : [0, 1, 2]);
  },
);

test.for([
  ['of the scope', (app, resource) => app.lazy(resource, { name: 'db' })],
  ['passed to use', (app, resource) => app.use(new AsyncLazy(resource, { name: 'db' }))],
])(
  'a plain get() that comes too late for a lazy %s says how to get the order right',
  async ([, own]) => {
    const app = new Scope({ name: 'app' });
    await app.acquire((user) => user.defer(() => db.get()));
    const db = own(app, () => 'db');
    await db.get();
    expect(await failureOf(app.disposeAsync())).toMatchObject({
      code: 'TENURE_CLOSED',
      message: expect.stringMatching(/^"db" is disposed.*cleanup of "app", call get\(scope\)/),
    });
  },
);

test.for([
  ['its own', (app, work) => app.spawn(work, { grace: 60_000 })],
  ["a child's", (app, work) => app.child().spawn(work, { grace: 60_000 })],
])(
  'a task, %s, can be the first to use the lazies of a closing owner within its grace',
  async ([, spawn]) => {
    const log = [];
    const app = new Scope();
    const config = app.lazy((scope) => settle().then(() => logged(log, 'config')(scope)));
    const db = app.lazy((scope) => config.get(scope).then(() => logged(log, 'db')(scope)));
    const task = spawn(app, (scope) => settle().then(() => db.get(scope)));
    await app.disposeAsync();
    expect([await task, log]).toEqual(['db', ['db', 'config']]);
  },
);

test('an opening that a task began within its grace is cancelled when that task ends', async () => {
  const app = new Scope();
  const db = app.lazy(
    (scope) => new Promise((_, reject) => scope.onCancel(() => reject(scope.signal.reason))),
  );
  app.forget(() => settle().then(() => db.start()), { grace: 60_000 });
  await app.disposeAsync();
  expect(db.state).toBe('disposed');
});
