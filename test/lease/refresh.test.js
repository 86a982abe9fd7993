import { AsyncLazy, errorsOf, LazyMap, Pool, Scope, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { transaction } from '../support/resources.js';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';
import { borrow, FACES, freezeFor, numbered, visit } from './support.js';

/** A resource whose later values wait for `login()`. */
const tokens = (login) => numbered((scope, { id }) => (id > 1 ? login(scope) : undefined));
const down = new Error('the login server is down');

describe.for(FACES.filter(([name]) => name !== 'Pool'))('%s', ([, make]) => {
  const idOf = async (lease) => (await visit(lease)).id;

  test('the first use after refreshAfter opens a successor, and nobody waits for it', async () => {
    vi.useFakeTimers();
    const login = gate();
    const { resource, values, releases } = tokens(() => login.passed);
    const { owner, lease } = make(resource, { refreshAfter: 100 });
    await using _ = owner;
    await visit(lease);
    await advance(99);
    await visit(lease);
    await advance(5000);
    expect(values).toHaveLength(1);
    expect([await idOf(lease), await idOf(lease), values.length]).toEqual([1, 1, 2]);
    login.open();
    await settle();
    expect([await idOf(lease), releases()]).toEqual([2, [1, 0]]);
  });

  test('a holder keeps the old value until it is done', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { owner, lease } = make(resource, { refreshAfter: ({ id }) => id * 100 });
    await using _ = owner;
    const holder = borrow(lease);
    await advance(100);
    await visit(lease);
    await advance(199);
    expect([await idOf(lease), releases()]).toEqual([2, [0, 0]]);
    await holder.end();
    await settle();
    expect(releases()).toEqual([1, 0]);
  });

  test('a failure is reported, and tried again once a second until maxAge', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const { resource, values } = tokens(() => Promise.reject(down));
    const { owner, lease } = make(resource, { refreshAfter: 100, maxAge: 2600, onError });
    await using _ = owner;
    await visit(lease);
    for (let ms = 100; ms < 2600; ms += 100) {
      await advance(100);
      expect(await idOf(lease)).toBe(1);
    }
    expect([errors, values.length]).toEqual([[down, down, down], 4]);
    await advance(100);
    expect(await failureOf(visit(lease))).toBe(down);
  });

  test('once the value is out of use, callers wait for the successor that is under way', async () => {
    vi.useFakeTimers();
    const login = gate();
    const { resource, values } = tokens(() => login.passed);
    const { owner, lease, invalidate } = make(resource, { refreshAfter: 100 });
    await using _ = owner;
    await visit(lease);
    await advance(100);
    invalidate(await visit(lease));
    const next = idOf(lease);
    expect(await isPending(next)).toBe(true);
    login.open();
    expect([await next, values.length]).toEqual([2, 2]);
  });

  test('disposal cancels a refresh, and releases both', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const log = [];
    const { resource, releases } = tokens((scope) => {
      scope.onExit(({ ok }) => log.push(ok));
      return sleep(60_000, scope);
    });
    const { owner, lease } = make(resource, { refreshAfter: 100, onError });
    await visit(lease);
    await advance(100);
    await visit(lease);
    await owner.disposeAsync();
    expect([releases(), log, errors, vi.getTimerCount()]).toEqual([[1, 0], [false], [], 0]);
  });

  test('a process that was frozen past the time refreshes too', async () => {
    vi.useFakeTimers();
    const { resource, values } = numbered();
    const { owner, lease } = make(resource, { refreshAfter: 100 });
    await using _ = owner;
    await visit(lease);
    freezeFor(vi, 200);
    expect([await idOf(lease), values.length]).toEqual([1, 2]);
  });

  test('a bad time is refused', async () => {
    expect(thrownBy(() => make(() => 1, { refreshAfter: '1s' })).message).toMatch(/^refreshAfter/);
    const { owner, lease } = make(() => 1, { refreshAfter: () => undefined });
    await using _ = owner;
    expect((await failureOf(visit(lease))).message).toMatch(/^The result of refreshAfter/);
  });
});

test.for([
  ['get()', (lazy) => lazy.get()],
  ['get(scope)', (lazy) => Scope.run((scope) => lazy.get(scope))],
  ['value', (lazy) => lazy.value],
])('%s is a use, and the lazy stays ready', async ([, use]) => {
  vi.useFakeTimers();
  await using lazy = new AsyncLazy(numbered().resource, { refreshAfter: 100 });
  await lazy.get();
  await advance(100);
  const used = use(lazy);
  expect([lazy.state, (await used).id]).toEqual(['ready', 1]);
  await settle();
  expect(lazy.value.id).toBe(2);
});

test('reset takes the value out of use, and cancels its successor', async () => {
  vi.useFakeTimers();
  const { resource, values, releases } = numbered(
    (scope, { id }) => id === 2 && sleep(1000, scope),
  );
  await using lazy = new AsyncLazy(resource, { refreshAfter: 100 });
  await lazy.get();
  await advance(100);
  await lazy.get();
  await lazy.reset();
  expect([releases(), values[1].scope.signal.aborted]).toEqual([[1, 0], true]);
  expect((await lazy.get()).id).toBe(3);
});

test.for([0, 450])(
  'cacheFailure does not keep the failure of a refresh, after %i ms',
  async (ms) => {
    vi.useFakeTimers();
    const { resource } = numbered((_, { id }) => id === 2 && sleep(ms).then(raise(down)));
    const options = { refreshAfter: 100, maxAge: 500, cacheFailure: true, onError() {} };
    await using lazy = new AsyncLazy(resource, options);
    await lazy.get();
    await advance(100);
    await lazy.get();
    await advance(450);
    expect((await lazy.get()).id).toBe(3);
  },
);

test('what was made from the old value is replaced with it', async () => {
  vi.useFakeTimers();
  await using token = new AsyncLazy(numbered().resource, { refreshAfter: 100 });
  await using client = new AsyncLazy(async (scope) => (await token.lease(scope)).id);
  await client.get();
  await advance(100);
  await token.get();
  await settle();
  expect(await client.get()).toBe(2);
});

test('a scope that is closing refreshes nothing', async () => {
  vi.useFakeTimers();
  const { resource, values } = numbered();
  const scope = new Scope();
  const lazy = scope.lazy(resource, { refreshAfter: 100 });
  await lazy.get();
  scope.defer(() => lazy.get());
  await advance(100);
  await scope.disposeAsync();
  expect(values).toHaveLength(1);
});

test('a full map evicts nothing for a refresh, and makes one once it has room', async () => {
  vi.useFakeTimers();
  const { resource, releases } = numbered();
  await using map = new LazyMap(resource, { max: 2, refreshAfter: 100 });
  for (const key of ['a', 'b']) await visit(map.lease, key);
  await advance(100);
  expect([(await visit(map.lease, 'a')).id, releases()]).toEqual([1, [0, 0]]);
  map.invalidate('b');
  await settle();
  await visit(map.lease, 'a');
  await settle();
  expect(await visit(map.lease, 'a')).toMatchObject({ id: 3, key: 'a' });
});

test('a key that is invalidated gets no successor that was begun before', async () => {
  vi.useFakeTimers();
  const login = gate();
  let password = 'old';
  const { resource } = numbered((_, value) => {
    value.password = password;
    return value.id === 2 && login.passed;
  });
  await using map = new LazyMap(resource, { refreshAfter: 100 });
  await visit(map.lease, 'acme');
  await advance(100);
  await visit(map.lease, 'acme');
  password = 'new';
  map.invalidate('acme');
  login.open();
  expect((await visit(map.lease, 'acme')).password).toBe('new');
});

test('nor does it once the earlier value has gone, and a caller waits', async () => {
  vi.useFakeTimers();
  const login = gate();
  let password = 'old';
  const { resource } = numbered((_, value) => {
    value.password = password;
    return value.id === 2 && login.passed;
  });
  await using map = new LazyMap(resource, { refreshAfter: 100, maxAge: 200 });
  await visit(map.lease, 'acme');
  await advance(100);
  await visit(map.lease, 'acme');
  await advance(100);
  const waiting = visit(map.lease, 'acme');
  password = 'new';
  map.invalidate('acme');
  login.open();
  expect((await waiting).password).toBe('new');
});

test('a successor that is invalidated again serves only those who wait for it', async () => {
  vi.useFakeTimers();
  const logins = [gate(), gate()];
  const { resource } = numbered((_, { id }) => logins[id - 2]?.passed);
  await using map = new LazyMap(resource, { refreshAfter: 100 });
  await visit(map.lease, 'acme');
  await advance(100);
  await visit(map.lease, 'acme');
  map.invalidate('acme');
  const waiting = visit(map.lease, 'acme');
  logins[0].open();
  await settle();
  map.invalidate('acme');
  logins[1].open();
  expect([(await waiting).id, (await visit(map.lease, 'acme')).id]).toEqual([3, 4]);
});

test('a refresh that fails during the close is reported, and the scope still commits', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const login = gate();
  const log = [];
  const body = async (scope) => {
    transaction(log)(scope);
    const token = scope.lazy(tokens(() => login.passed).resource, { refreshAfter: 0 });
    await token.get();
    await token.get();
  };
  const running = Scope.run(body, { onError });
  await settle();
  login.fail(down);
  await running;
  expect([log, errors]).toEqual([['commit'], [down]]);
});

test('the rollback of such a refresh is still for the close to throw', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const login = gate();
  const { resource } = tokens((scope) => (scope.defer(raise('no rollback')), login.passed));
  const lazy = new AsyncLazy(resource, { refreshAfter: 0, onError });
  await lazy.get();
  await lazy.get();
  const disposal = failureOf(lazy.disposeAsync());
  await settle();
  login.fail(down);
  expect([await disposal, errors]).toEqual(['no rollback', [down]]);
});

test('so it is if the factory fails the moment that it is cancelled', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const { resource } = tokens((scope) => {
    scope.defer(raise('no rollback'));
    return sleep(1000, scope).catch(raise(down));
  });
  const lazy = new AsyncLazy(resource, { refreshAfter: 0, onError });
  await lazy.get();
  await lazy.get();
  expect([await failureOf(lazy.disposeAsync()), errors]).toEqual(['no rollback', [down]]);
});

test.for(['acquire', 'spawn'])(
  'each error comes once from what a refresh would %s',
  async (start) => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const login = (scope) => {
      scope.defer(raise('no rollback'));
      return sleep(1000, scope).finally(raise(down));
    };
    const { resource } = tokens(async (scope) => await scope[start](login));
    const lazy = new AsyncLazy(resource, { refreshAfter: 0, onError });
    await lazy.get();
    await lazy.get();
    await advance(1000);
    expect(errors.splice(0).map(errorsOf)).toEqual([[down, 'no rollback']]);
    await advance(1000);
    await lazy.get();
    expect([await failureOf(lazy.disposeAsync()), errors]).toEqual(['no rollback', [down]]);
  },
);

test('a transaction is never refreshed', async () => {
  vi.useFakeTimers();
  const log = [];
  await using scope = new Scope();
  const tx = scope.lazy(transaction(log), { refreshAfter: 0 });
  await tx.get();
  await tx.get();
  await settle();
  expect(log).toEqual([]);
});

test.for([
  ['due for a refresh', { refreshAfter: () => -1 }, 2],
  ['past its maxAge', { refreshAfter: () => -1, maxAge: ({ id }) => (id === 1 ? 5000 : -1) }, 1],
])('successors that are %s on arrival come once a second', async ([, options, serving]) => {
  vi.useFakeTimers();
  const { resource, values } = numbered();
  await using lazy = new AsyncLazy(resource, options);
  await lazy.get();
  await lazy.get();
  for (const ms of [1, 998]) {
    await advance(ms);
    expect([(await lazy.get()).id, values.length]).toEqual([serving, 2]);
  }
  await advance(1);
  await lazy.get();
  expect(values).toHaveLength(3);
});

test('a pool has no such option', () => {
  expect(thrownBy(() => new Pool(() => 1, { refreshAfter: 1 })).message).toMatch(/no option/);
});
