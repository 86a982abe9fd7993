import { AsyncLazy, LazyMap, Pool, Scope } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  captureConsole,
  collector,
  failureOf,
  gate,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';
import { borrow, FACES, numbered, visit } from './support.js';

const hasAsyncStacks = !globalThis.Bun;
const outline = ({ name, kind, state, children }) => [
  `${name} ${kind} ${state}`,
  ...children.map(outline),
];

describe.for(FACES)('%s', ([, make]) => {
  test('a slow disposal names the holders by path', async () => {
    vi.useFakeTimers();
    const printed = captureConsole();
    const { owner, lease } = make(() => ({}));
    const api = new Scope({ name: 'api' });
    await api.child({ name: 'export' }).acquire(lease);
    const disposal = owner.disposeAsync();
    await advance(10_000);
    expect(printed()).toEqual([
      expect.stringMatching(/"db" has been closing .* api\/export \(leasing "db"\)/),
    ]);
    await api.disposeAsync().then(() => disposal);
  });

  test('the closeTimeout of a scope that uses it names the holders, and spares their value', async () => {
    vi.useFakeTimers();
    const { resource, releases } = numbered();
    const { owner, lease } = make(resource);
    const app = new Scope({ name: 'app', closeTimeout: 50 });
    app.use(owner);
    const holder = borrow(lease, 'export');
    await holder.value;
    const failure = failureOf(app.disposeAsync());
    await advance(50);
    expect((await failure).message).toMatch(
      /^export \(leasing "db"\) did not finish within 50 ms while "app"/,
    );
    expect(releases()).toEqual([0]);
    await holder.end().then(settle);
    expect(releases()).toEqual([1]);
  });

  test.runIf(hasAsyncStacks)('a holder that awaits the disposal gets a DeadlockError', async () => {
    const { resource, releases } = numbered();
    const { owner, lease } = make(resource);
    const body = async (scope) => {
      await lease(scope);
      await owner.disposeAsync();
    };
    expect((await failureOf(Scope.run(body))).code).toBe('TENURE_DEADLOCK');
    await owner.disposeAsync();
    expect(releases()).toEqual([1]);
  });

  test.for([
    [undefined, /^scope must be a Scope, got undefined/],
    ['key', /^scope must be a Scope, got the string "key"/],
    [{ signal: new AbortController().signal }, /^scope must be a Scope, got an object/],
    [new AsyncLazy(() => {}), /^scope must be a Scope, got an instance of/],
  ])('lease refuses what is no scope, at the call', ([scope, message]) => {
    const factory = vi.fn();
    const error = thrownBy(() => make(factory).lease(scope));
    expect(error).toMatchObject({
      code: 'TENURE_INVALID_ARGUMENT',
      message: expect.stringMatching(message),
    });
    expect(factory).not.toHaveBeenCalled();
  });

  test.for([
    [{ maxAge: -1 }, RangeError],
    [{ maxAge: '5m' }, TypeError],
    [{ idleTimeout: NaN }, RangeError],
    [{ idleTimeout: () => 1 }, TypeError],
    [{ timeout: null }, TypeError],
    [{ retry: 3 }, TypeError],
    [{ onError: true }, TypeError],
    [{ name: '' }, TypeError],
    [{ ttl: 5 }, TypeError],
    [{ max: 0 }, Error],
    [{ max: 1.5 }, Error],
    [{ min: -1 }, Error],
    [{ min: 11 }, Error],
    [{ validate: true }, Error],
    [{ waitTimeout: -1 }, Error],
  ])('refuses the options %j, and names the one', ([options, type]) => {
    const error = thrownBy(() => make(() => {}, options));
    expect(error).toBeInstanceOf(type);
    expect([error.code, error.message]).toEqual([
      'TENURE_INVALID_ARGUMENT',
      expect.stringContaining(Object.keys(options)[0]),
    ]);
  });

  test('refuses a resource that is no function', () => {
    expect(thrownBy(() => make({ create() {} })).message).toBe(
      'resource must be a function, got an object.',
    );
  });
});

test('inspect shows the values of a pool and of a map, and what each scope leases', async () => {
  const opening = gate();
  const app = new Scope({ name: 'app' });
  const pool = app.use(new Pool(() => 1, { name: 'db' }));
  const map = app.use(
    new LazyMap((_, key) => key === 'acme' || opening.passed, { name: 'tenants' }),
  );
  const token = app.lazy(() => 1, { name: 'token' });
  const request = app.child({ name: 'request' });
  await pool.lease(request);
  await map.lease(request, 'acme');
  await token.lease(request);
  borrow(map.lease, 'other', 7);
  expect(outline(app.inspect())).toEqual([
    'app scope open',
    ['db pool open', ['value resource open']],
    ['tenants lazy open', ['acme resource open'], ['7 resource starting']],
    ['token lazy ready'],
    [
      'request scope open',
      ['lease on db cleanup open'],
      ['lease on tenants cleanup open'],
      ['lease on token cleanup open'],
    ],
  ]);
  opening.open();
});

test("an error's path has the owner's name, by default the function's, and the key", async () => {
  const { paths, onError } = collector();
  const connect = (scope) => scope.forget(raise('boom'), { name: 'ping' });
  await visit(new LazyMap(connect, { onError }).lease, 'acme').then(settle);
  await visit(new Pool(connect, { onError }).lease).then(settle);
  expect(paths).toEqual(['connect/acme/ping', 'connect/value/ping']);
});

test("an owner's closeTimeout names who holds its lazy, but not its own lease", async () => {
  vi.useFakeTimers();
  const app = new Scope({ name: 'app', closeTimeout: 50 });
  const token = app.lazy(() => 'token', { name: 'token' });
  await token.lease(app);
  await borrow(token.lease, 'export').value;
  const failure = failureOf(app.disposeAsync());
  await advance(50);
  expect((await failure).message).toMatch(
    /^export \(leasing "token"\) did not finish within 50 ms while "app"/,
  );
});

test('an owner that is stuck in a cleanup names that, and not its own lease', async () => {
  vi.useFakeTimers();
  const app = new Scope({ name: 'app', closeTimeout: 50 });
  const { resource, releases } = numbered();
  await app.lazy(resource).lease(app);
  app.defer(function flush() {
    return never();
  });
  const failure = failureOf(app.disposeAsync());
  await advance(50);
  expect([(await failure).message, releases()]).toEqual([
    expect.stringMatching(/^app\/flush did not finish/),
    [1],
  ]);
});

test('a slow reset names the holders', async () => {
  vi.useFakeTimers();
  const printed = captureConsole();
  const token = new AsyncLazy(() => 'token', { name: 'token' });
  const holder = borrow(token.lease, 'export');
  await holder.value;
  const reset = token.reset();
  await advance(10_000);
  expect(printed()).toEqual([expect.stringMatching(/reset of "token" .* leases of export\./)]);
  await holder.end().then(() => reset);
});

test.runIf(hasAsyncStacks)('a holder that awaits reset() is told to call invalidate', async () => {
  const { resource, releases } = numbered();
  const token = new AsyncLazy(resource);
  const body = async (scope) => {
    await token.lease(scope);
    await token.reset();
  };
  expect((await failureOf(Scope.run(body))).message).toMatch(
    /can never finish.*invalidate\(value\)/,
  );
  await settle();
  expect(releases()).toEqual([1]);
});
