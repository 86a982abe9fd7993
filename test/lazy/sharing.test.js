import { AsyncLazy, every, Scope, TimeoutError } from 'tenure';
import { expect, test, vi } from 'vitest';
import {
  advance,
  collector,
  disposable,
  failureOf,
  gate,
  never,
  settle,
} from '../support/steer.js';

const hasAsyncStacks = !globalThis.Bun;

test('a timeout ends a hang one acquire deeper, in each try, and releases what was registered', async () => {
  vi.useFakeTimers();
  const log = [];
  const resource = (scope) =>
    scope.acquire((inner) => (inner.use(disposable(log, 'socket')), never()));
  const lazy = new AsyncLazy(resource, { timeout: 50 });
  for (let round = 0; round < 2; round++) {
    const failure = failureOf(lazy.get());
    await advance(50);
    expect(await failure).toBeInstanceOf(TimeoutError);
  }
  await lazy.disposeAsync();
  expect(log).toEqual(['socket', 'socket']);
});

test.for([
  ['is still current', () => {}],
  ['is being reset', (lazy) => void lazy.reset()],
  ['was reset', (lazy) => lazy.reset()],
  ['was invalidated', (lazy) => lazy.invalidate(lazy.value)],
  ['was disposed', (lazy) => lazy.disposeAsync()],
])(
  "a lazy's value that %s is not released by a resource or lazy that returns it",
  async ([, meanwhile]) => {
    for (const open of [
      (scope, resource) => scope.acquire(resource),
      (scope, resource) => scope.lazy(resource).get(),
    ]) {
      const log = [];
      const lazy = new AsyncLazy(() => disposable(log, 'value'));
      const borrow = async () => {
        const value = await lazy.get();
        await meanwhile(lazy);
        return value;
      };
      await Scope.run((scope) => open(scope, borrow));
      await lazy.disposeAsync();
      expect(log).toEqual(['value']);
    }
  },
);

test("a lazy that returns another's value does not release it, however often it opens", async () => {
  const log = [];
  const owner = new AsyncLazy(() => disposable(log, 'value'));
  const alias = new AsyncLazy(() => owner.get());
  for (let round = 0; round < 3; round++) await alias.get().then(() => alias.reset());
  await owner.disposeAsync();
  expect(log).toEqual(['value']);
});

test('a lazy that opens the same object again releases it each time', async () => {
  const log = [];
  const client = disposable(log, 'client');
  const lazy = new AsyncLazy(() => client);
  for (let round = 0; round < 2; round++) await lazy.get().then(() => lazy.reset());
  expect(log).toEqual(['client', 'client']);
});

test.runIf(hasAsyncStacks)(
  'a lazy whose own task awaits its reset gives a fresh value',
  async () => {
    const { errors, onError } = collector();
    const released = gate();
    let opened = 0;
    const resource = (scope) => {
      scope.defer(released.open);
      if (opened === 0) void scope.spawn(every(50, () => lazy.reset()));
      return ++opened;
    };
    await using lazy = new AsyncLazy(resource, { onError });
    await lazy.get().then(() => released.passed);
    expect([await lazy.get(), errors.map(({ code }) => code)]).toEqual([2, ['TENURE_DEADLOCK']]);
  },
);

test('a lazy whose own task invalidates its value gives a fresh one, with no error', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  let opened = 0;
  const resource = (scope) => (
    void scope.spawn(every(50, () => lazy.invalidate(opened))),
    ++opened
  );
  await using lazy = new AsyncLazy(resource, { onError });
  await lazy.get().then(() => advance(50));
  expect([await lazy.get(), errors]).toEqual([2, []]);
});

function chain(app, length, get) {
  const lazies = [app.lazy(() => 1)];
  while (lazies.length < length) {
    const previous = lazies.at(-1);
    lazies.push(app.lazy(async (scope) => (await get(previous, scope)) + 1));
  }
  return lazies;
}

test.for([
  ['get(scope)', (lazy, scope) => lazy.get(scope)],
  ['get()', (lazy) => lazy.get()],
  ['lease(scope)', (lazy, scope) => lazy.lease(scope)],
])(
  'a cold chain of 3,000 lazies and a warmed one of 8,000 open and close by %s',
  async ([, get]) => {
    expect(await Scope.run((app) => chain(app, 3000, get).at(-1).get())).toBe(3000);
    const warmed = async (app) => {
      const lazies = chain(app, 8000, get);
      for (const lazy of lazies) lazy.start();
      return await lazies.at(-1).get();
    };
    expect(await Scope.run(warmed)).toBe(8000);
  },
);

test('invalidation runs down a chain of 3,000 leases', async () => {
  await using app = new Scope();
  const lazies = chain(app, 3000, (lazy, scope) => lazy.lease(scope));
  await lazies.at(-1).get();
  await lazies[0].reset().then(settle);
  expect(new Set(lazies.map(({ state }) => state))).toEqual(new Set(['idle']));
});
