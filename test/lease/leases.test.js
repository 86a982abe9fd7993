import { AsyncLazy, backoff, errorsOf, Scope, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  settle,
} from '../support/steer.js';
import { borrow, FACES, freezeFor, numbered, visit } from './support.js';

const boom = new Error('boom');
const MINUTE = 60_000;

describe.for(FACES)('%s', ([, make]) => {
  test('opens on the first lease, and keeps the value for the next', async () => {
    const { resource, releases } = numbered();
    const { owner, lease } = make(resource);
    await settle();
    expect(releases()).toEqual([]);
    expect(await visit(lease)).toBe(await visit(lease));
    expect(releases()).toEqual([0]);
    await owner[Symbol.asyncDispose]();
    expect(releases()).toEqual([1]);
  });

  test('a lease is a resource, and its borrower never releases the value', async () => {
    const { resource, releases } = numbered();
    const { owner, lease, invalidate } = make(resource);
    await Scope.run((scope) => scope.acquire(lease));
    expect(releases()).toEqual([0]);
    await Scope.run(async (scope) => invalidate(await scope.acquire(lease)));
    await owner.disposeAsync();
    expect(releases()).toEqual([1]);
  });

  test('a lease outlasts the cleanups that were added after it', async () => {
    const { resource } = numbered();
    const { lease, invalidate } = make(resource);
    const seen = [];
    await Scope.run(async (scope) => {
      const value = await lease(scope);
      scope.defer(() => settle().then(() => seen.push(value.releases)));
      invalidate(value);
    });
    expect(seen).toEqual([0]);
  });

  test('an invalid value is released after its last lease, and its successor opens meanwhile', async () => {
    const { resource, releases } = numbered();
    const { lease, invalidate } = make(resource);
    const holder = borrow(lease);
    const first = await holder.value;
    expect(invalidate(first)).toBeUndefined();
    expect([(await visit(lease)).id, releases(), first.scope.signal.aborted]).toEqual([
      2,
      [0, 0],
      false,
    ]);
    await holder.end().then(settle);
    expect(releases()).toEqual([1, 0]);
  });

  test('invalidate spares a successor, and its opening', async () => {
    const opening = gate();
    const { resource, releases } = numbered((_, { id }) => id === 2 && opening.passed);
    const { lease, invalidate } = make(resource);
    const first = await visit(lease);
    invalidate(first);
    const next = visit(lease);
    await settle();
    invalidate(first);
    opening.open();
    await next;
    for (const other of [first, {}, null]) invalidate(other);
    expect([(await visit(lease)).id, releases()]).toEqual([2, [1, 0]]);
  });

  test('maxAge counts from the opening, and waits for the holder', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { lease } = make(resource, { maxAge: 10 * MINUTE });
    await visit(lease);
    await advance(9 * MINUTE);
    const holder = borrow(lease);
    await advance(MINUTE);
    expect([(await holder.value).id, (await visit(lease)).id, releases()]).toEqual([1, 2, [0, 0]]);
    await holder.end();
    await advance(10 * MINUTE);
    expect([releases(), vi.getTimerCount()]).toEqual([[1, 1], 0]);
  });

  test('maxAge can be a function of the value, and its result below zero', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { lease } = make(resource, { maxAge: ({ id }) => [-5, MINUTE, Infinity][id - 1] });
    const ids = [];
    for (const ms of [0, 0, MINUTE, 1e10, 0]) {
      ids.push((await visit(lease)).id);
      if (ms) await advance(ms);
    }
    expect([ids, releases()]).toEqual([
      [1, 2, 2, 3, 3],
      [1, 1, 0],
    ]);
  });

  test.for([
    ['throws', raise(boom), /boom/],
    ['gives no number', () => undefined, /result of maxAge must be a number/],
    ['gives NaN', () => NaN, /result of maxAge must be 0 or more/],
  ])('a maxAge that %s fails the lease, and releases the value', async ([, maxAge, message]) => {
    const { resource, releases } = numbered();
    const { lease } = make(resource, { maxAge });
    expect((await failureOf(visit(lease))).message).toMatch(message);
    await settle();
    expect(releases()).toEqual([1]);
  });

  test('idleTimeout counts from the end of the last lease', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { lease } = make(resource, { idleTimeout: 10 * MINUTE });
    const holder = borrow(lease);
    await advance(25 * MINUTE);
    await holder.end();
    for (let round = 0; round < 3; round++) await advance(9 * MINUTE).then(() => visit(lease));
    await advance(9 * MINUTE);
    expect(releases()).toEqual([0]);
    await advance(MINUTE);
    expect([releases(), vi.getTimerCount()]).toEqual([[1], 0]);
  });

  test('an idleTimeout of 0 lends the value, and then releases it', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const holder = borrow(make(resource, { idleTimeout: 0 }).lease);
    await advance(5);
    expect([(await holder.value).id, releases()]).toEqual([1, [0]]);
    await holder.end().then(() => advance(5));
    expect(releases()).toEqual([1]);
  });

  test.for(['maxAge', 'idleTimeout'])(
    '%s is checked at a borrow, though no timer ran',
    async (option) => {
      const { resource, releases } = numbered();
      const { owner, lease } = make(resource, { [option]: MINUTE });
      await visit(lease);
      freezeFor(vi, 2 * MINUTE);
      expect([(await visit(lease)).id, releases()]).toEqual([2, [1, 0]]);
      await owner.disposeAsync();
    },
  );

  test('disposal refuses new leases, waits for those that are held, and leaves no timer', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { owner, lease } = make(resource, { maxAge: MINUTE, idleTimeout: MINUTE });
    const holder = borrow(lease);
    await holder.value;
    const disposals = [owner.disposeAsync(), owner.disposeAsync()];
    expect((await failureOf(visit(lease))).code).toBe('TENURE_CLOSED');
    expect([await isPending(Promise.race(disposals)), releases()]).toEqual([true, [0]]);
    await holder.end();
    await Promise.all(disposals).then(settle);
    expect([releases(), vi.getTimerCount()]).toEqual([[1], 0]);
  });

  test('disposal cancels an opening, rejects its waiter, and releases its late value', async () => {
    const opening = gate();
    const { resource, values, releases } = numbered(() => opening.passed);
    const { owner, lease } = make(resource);
    const waiter = borrow(lease);
    const disposal = owner.disposeAsync();
    expect((await failureOf(waiter.value)).code).toMatch(/TENURE_(CLOSED|CANCELLED)/);
    expect([values[0].scope.signal.aborted, await isPending(disposal)]).toEqual([true, true]);
    opening.open();
    await disposal;
    expect(releases()).toEqual([1]);
  });

  test("a release's error goes to the disposal that waits for it, or else to onError", async () => {
    const { errors, onError } = collector();
    const { resource } = numbered((scope, { id }) => scope.defer(raise(id)));
    const { owner, lease, invalidate } = make(resource, { onError });
    invalidate(await visit(lease));
    const holder = borrow(lease);
    invalidate(await holder.value);
    await visit(lease);
    const disposal = failureOf(owner.disposeAsync());
    await holder.end();
    expect([errors, new Set(errorsOf(await disposal))]).toEqual([[1], new Set([2, 3])]);
  });

  test('a waiter that is cancelled leaves, and the next gets the value', async () => {
    const opening = gate();
    const { resource, releases } = numbered(() => opening.passed);
    const { owner, lease } = make(resource);
    const impatient = borrow(lease);
    impatient.scope.cancel('enough');
    expect(await failureOf(impatient.value)).toBe('enough');
    opening.open();
    await settle();
    expect((await visit(lease)).id).toBe(1);
    await owner.disposeAsync();
    expect(releases()).toEqual([1]);
  });

  test('a cancelled or closed scope is refused, even a value that is ready', async () => {
    const { lease } = make(numbered().resource);
    await visit(lease);
    const scope = new Scope({ name: 'request' });
    scope.cancel('enough');
    expect(await failureOf(lease(scope))).toBe('enough');
    await scope.disposeAsync();
    expect((await failureOf(lease(scope))).message).toBe(
      'Cannot take a lease: "request" is closed.',
    );
  });

  test('a failed opening reaches its waiter, and is not tried again until the next', async () => {
    const { errors, onError } = collector();
    const factory = vi.fn(raise(boom));
    const { lease } = make(factory, { onError });
    expect(await failureOf(visit(lease))).toBe(boom);
    await settle();
    expect([factory.mock.calls.length, errors]).toEqual([1, []]);
    expect(await failureOf(visit(lease))).toBe(boom);
  });

  test('a failed opening whose waiter has left goes to the onError of the scope that uses it', async () => {
    const { errors, onError } = collector();
    const opening = gate();
    await using app = new Scope({ onError });
    const { owner, lease } = make(() => opening.passed);
    app.use(owner);
    await borrow(lease).end();
    opening.fail(boom);
    await settle();
    expect(errors).toEqual([boom]);
  });

  test('retry tries again before a waiter hears of a failure', async () => {
    const factory = vi.fn().mockRejectedValueOnce(boom).mockResolvedValue('value');
    expect(await visit(make(factory, { retry: backoff({ delay: 0 }) }).lease)).toBe('value');
  });

  test('timeout ends an opening that hangs one acquire deeper, and the next is fresh', async () => {
    vi.useFakeTimers();
    const log = [];
    const { resource } = numbered((scope, { id }) => {
      scope.defer(() => log.push(id));
      return id === 1 && scope.acquire(never);
    });
    const { lease } = make(resource, { timeout: 50 });
    const failure = failureOf(visit(lease));
    await advance(50);
    expect(await failure).toBeInstanceOf(TimeoutError);
    expect([(await visit(lease)).id, log]).toEqual([2, [1]]);
  });

  test.for([
    ['fail()', (scope) => scope.fail(boom)],
    ['a failed task', (scope) => void scope.spawn(raise(boom))],
  ])('a value that meets %s is released after its lease, and not lent again', async ([, fail]) => {
    const { errors, onError } = collector();
    const outcomes = [];
    const { resource, releases } = numbered((scope) =>
      scope.onExit((outcome) => outcomes.push(outcome)),
    );
    const { lease } = make(resource, { onError });
    const holder = borrow(lease);
    fail((await holder.value).scope);
    await settle();
    expect([(await visit(lease)).id, releases(), errors]).toEqual([2, [0, 0], [boom]]);
    await holder.end().then(settle);
    expect([releases(), outcomes]).toEqual([[1, 0], [{ ok: false, error: boom }]]);
  });

  test.for([
    ['its own function', (lease) => (scope) => lease(scope).then(never)],
    ['an opening beneath it', (lease) => (scope) => lease(scope).then(() => scope.acquire(never))],
    ['a task beneath it', (lease) => (scope) => lease(scope).then(() => scope.spawn(never))],
    ['the function that acquired it', (lease) => (scope) => scope.acquire(lease).then(never)],
    ['the function above its child', (lease) => (scope) => lease(scope.child()).then(never)],
  ])('a value is not lent again if %s was abandoned while running', async ([, body]) => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { lease } = make(resource);
    const failure = failureOf(Scope.run(body(lease), { timeout: 50 }));
    await advance(50);
    expect(await failure).toBeInstanceOf(TimeoutError);
    expect([(await visit(lease)).id, releases()]).toEqual([2, [1, 0]]);
  });

  test('a value is not lent again if a cleanup of its holder overran', async () => {
    vi.useFakeTimers();
    const { lease } = make(numbered().resource);
    const scope = new Scope({ closeTimeout: 50 });
    await lease(scope);
    scope.defer(never);
    const failure = failureOf(scope.disposeAsync());
    await advance(50).then(() => failure);
    expect((await visit(lease)).id).toBe(2);
  });

  test('a value is lent again after a holder that failed, or heeded its deadline', async () => {
    vi.useFakeTimers();
    const { lease } = make(numbered().resource);
    await failureOf(Scope.run((scope) => lease(scope).then(raise(boom))));
    const heed = (scope) => lease(scope).then(() => new Promise((done) => scope.onCancel(done)));
    const failure = failureOf(Scope.run(heed, { timeout: 50 }));
    await advance(50).then(() => failure);
    expect((await visit(lease)).id).toBe(1);
  });

  describe('a value whose factory leased a token', () => {
    function setUp(options, during) {
      const log = [];
      const tokens = numbered((scope, { id }) => scope.defer(() => log.push(`token ${id}`)));
      const token = new AsyncLazy(tokens.resource, options);
      const client = make(async (scope) => {
        const { id } = await scope.acquire(token.lease);
        scope.defer(() => log.push(`client ${id}`));
        await during?.(id);
        return id;
      });
      return { log, token, ...client };
    }

    test('is invalidated with it, and released first', async () => {
      const { log, token, lease } = setUp();
      const holder = borrow(lease);
      await holder.value;
      token.invalidate(token.value);
      expect([await visit(lease), log]).toEqual([2, []]);
      await holder.end().then(settle);
      expect(log).toEqual(['client 1', 'token 1']);
    });

    test('expires with it, though no timer ran', async () => {
      const { token, lease } = setUp({ maxAge: MINUTE });
      await visit(lease);
      freezeFor(vi, 2 * MINUTE);
      expect(await visit(lease)).toBe(2);
      await token.disposeAsync();
    });

    test('is not kept if the token went out of use while it opened', async () => {
      const opening = gate();
      const { token, lease } = setUp({}, (id) => id === 1 && opening.passed);
      const first = visit(lease);
      await settle();
      token.invalidate(token.value);
      opening.open();
      expect([await first, await visit(lease)]).toEqual([2, 2]);
    });

    test('does not open for ever if every token is out of use at once', async () => {
      const { token, lease } = setUp({}, () => token.invalidate(token.value));
      expect(await visit(lease)).toBe(2);
    });

    test("does not hold up the token's disposal", async () => {
      const { log, token, lease } = setUp();
      await visit(lease);
      await token.disposeAsync();
      expect(log).toEqual(['client 1', 'token 1']);
    });
  });

  test('a value is invalidated along with a value of any owner that its factory leased', async () => {
    const { lease, invalidate } = make(numbered().resource);
    const client = new AsyncLazy(async (scope) => ({ inner: await lease(scope) }));
    invalidate((await client.get()).inner);
    expect((await client.get()).inner.id).toBe(2);
  });

  test('a value stays in use when one that a task of its own has leased does not', async () => {
    const { lease, invalidate } = make(numbered().resource);
    const server = new AsyncLazy((scope) => scope);
    await (await server.get()).spawn(async (request) => invalidate(await lease(request)));
    expect(server.state).toBe('ready');
  });

  test.for([
    ['after use', async (scope, { owner, lease }) => void (scope.use(owner), await lease(scope))],
    ['before use', async (scope, { owner, lease }) => void (await lease(scope), scope.use(owner))],
    [
      'before a resource returns it',
      (scope, { owner, lease }) => scope.acquire((own) => lease(own).then(() => owner)),
    ],
    [
      'through an older resource',
      async (scope, { owner, lease }) => {
        const older = await scope.acquire((own) => ({ own }));
        await scope.acquire(() => owner);
        await lease(older.own);
      },
    ],
  ])('a scope that owns it, and takes a lease %s, closes', async ([, body]) => {
    const { resource, releases } = numbered();
    await Scope.run((scope) => body(scope, make(resource)));
    expect(releases()).toEqual([1]);
  });

  test('a lease goes with its scope when that is moved', async () => {
    const { resource, releases } = numbered();
    const { lease, invalidate } = make(resource);
    const moved = await Scope.run(async (scope) => (invalidate(await lease(scope)), scope.move()));
    await settle();
    expect(releases()).toEqual([0]);
    await moved.disposeAsync().then(settle);
    expect(releases()).toEqual([1]);
  });

  test('a task within its grace can be the first to lease from its closing owner', async () => {
    const { resource, releases } = numbered(settle);
    const { owner, lease } = make(resource);
    const app = new Scope();
    app.use(owner);
    const task = app.spawn((scope) => settle().then(() => lease(scope)), { grace: MINUTE });
    await app.disposeAsync();
    expect([(await task).id, releases()]).toEqual([1, [1]]);
  });
});

test('five callers who meet a 401 spend a single-use refresh token once', async () => {
  const server = { access: 'expired', refresh: 0 };
  const session = { access: 'first', refresh: 0 };
  let opened = 0;
  await using token = new AsyncLazy(async () => {
    if (opened++ === 0) return session.access;
    const spent = session.refresh;
    await settle();
    if (spent !== server.refresh++) throw new Error('The session is lost.');
    session.refresh++;
    return (server.access = `access ${server.refresh}`);
  });
  async function call(_, index) {
    const first = await token.get();
    // The answers come before, during and after the refresh.
    for (let turn = 0; turn < index; turn++) await settle();
    if (first !== server.access) token.invalidate(first);
    return await token.get();
  }
  expect(await Promise.all(Array.from({ length: 5 }, call))).toEqual(Array(5).fill('access 1'));
  expect(server.refresh).toBe(1);
});

test('fifty holders who invalidate one value cause one refresh', async () => {
  const { resource, releases } = numbered(settle);
  await using token = new AsyncLazy(resource);
  const call = async (scope) => {
    token.invalidate(await token.lease(scope));
    return (await token.lease(scope)).id;
  };
  expect(await Scope.run((scope) => scope.all(Array(50).fill(call)))).toEqual(Array(50).fill(2));
  await settle();
  expect(releases()).toEqual([1, 0]);
});

test("a tenant's pool that is reset stays open under the request, and the reset waits", async () => {
  const { resource, releases } = numbered();
  await using tenant = new AsyncLazy(resource);
  const request = borrow(tenant.lease);
  await request.value;
  const reset = tenant.reset();
  expect([tenant.state, (await tenant.get()).id]).toEqual(['idle', 2]);
  expect([await isPending(reset), releases()]).toEqual([true, [0, 0]]);
  await request.end().then(() => reset);
  expect(releases()).toEqual([1, 0]);
});

test('an owner that leases each new value of its own lazy closes', async () => {
  const { resource, releases } = numbered();
  await Scope.run(async (app) => {
    const lazy = app.lazy(resource);
    for (let round = 0; round < 3; round++) lazy.invalidate(await lazy.lease(app));
    await lazy.lease(app);
  });
  expect(releases()).toEqual([1, 1, 1, 1]);
});

test('get and value count as use, and never give a value whose time is up', async () => {
  vi.useFakeTimers();
  const { resource, releases } = numbered();
  await using lazy = new AsyncLazy(resource, { idleTimeout: 10 * MINUTE });
  for (const use of [() => lazy.get(), () => lazy.value, () => lazy.get()]) {
    expect((await use()).id).toBe(1);
    await advance(9 * MINUTE);
  }
  freezeFor(vi, 11 * MINUTE);
  expect(() => lazy.value).toThrow(/not ready/);
  expect([(await lazy.get()).id, releases()]).toEqual([2, [1, 0]]);
});

test('a lazy that keeps its failure refuses a lease with it', async () => {
  const factory = vi.fn(raise(boom));
  const { lease } = new AsyncLazy(factory, { cacheFailure: true });
  expect([await failureOf(visit(lease)), await failureOf(visit(lease))]).toEqual([boom, boom]);
  expect(factory).toHaveBeenCalledOnce();
});

test('a cycle of leases is found on every engine', async () => {
  const a = new AsyncLazy((scope) => b.lease(scope), { name: 'a' });
  const b = new AsyncLazy((scope) => scope.acquire(a.lease), { name: 'b' });
  expect((await failureOf(visit(a.lease))).code).toBe('TENURE_DEADLOCK');
});
