import { AsyncLazy, Scope } from 'tenure';
import { describe, expect, test } from 'vitest';
import { disposable, gate, logged, never } from '../support/steer.js';

describe.for([
  ['alone', () => {}],
  ['beside an opening elsewhere', () => void new Scope().acquire(never)],
])('a returned disposable is released once, %s,', ([, disturb]) => {
  test.for([
    ['the owner', (scope, value) => scope.use(value)],
    ['a scope above', (_, value, app) => app.use(value)],
    ['a sibling', (_, value, app) => app.child().use(value)],
    ['an open resource', (_, value, app) => app.acquire((inner) => void inner.use(value))],
    ['a scope of another tree', (_, value, app) => app.use(new Scope()).use(value)],
  ])('if %s already holds it', async ([, hold]) => {
    disturb();
    const log = [];
    const value = disposable(log, 'value');
    await Scope.run((app) =>
      app.spawn(async (scope) => {
        await hold(scope, value, app);
        await scope.acquire(() => value);
      }),
    );
    expect(log).toEqual(['value']);
  });
});

test.for([
  ['a frozen object', Object.freeze],
  ['a proxy', (value) => new Proxy(value, {})],
  [
    'a function',
    (value) => Object.assign(() => {}, { [Symbol.asyncDispose]: value[Symbol.asyncDispose] }),
  ],
])('a hold on %s is known, and leaves no mark that its user could see', async ([, make]) => {
  const log = [];
  const value = make(disposable(log, 'value'));
  const keys = Reflect.ownKeys(value);
  await Scope.run((scope) => (scope.use(value), scope.acquire(() => value)));
  expect([log, Reflect.ownKeys(value)]).toEqual([['value'], keys]);
});

test("a borrower does not release a lazy's value, even if the lazy was reset meanwhile", async () => {
  const log = [];
  const slow = gate();
  const lazy = new AsyncLazy(() => disposable(log, 'value'));
  const running = Scope.run((scope) =>
    scope.acquire(async () => {
      const value = await lazy.get();
      await slow.passed;
      return value;
    }),
  );
  await lazy.get().then(() => lazy.reset());
  slow.open();
  await running;
  expect(log).toEqual(['value']);
});

test('a lazy that opens the same object again releases it again', async () => {
  const log = [];
  const client = disposable(log, 'client');
  const lazy = new AsyncLazy(() => client);
  for (let round = 0; round < 2; round++) await lazy.get().then(() => lazy.reset());
  expect(log).toHaveLength(2);
});

test.for([
  ['child', (app) => app.child()],
  ['lazy', (app) => app.lazy(() => {})],
])(
  'a %s of another scope that a resource makes and returns is closed with it',
  async ([, make]) => {
    await using app = new Scope();
    for (let round = 0; round < 100; round++)
      await Scope.run((request) => request.acquire(() => make(app)));
    expect(app.inspect().children).toEqual([]);
  },
);

test('a child that was there before is only borrowed', async () => {
  await using app = new Scope();
  const shared = app.child();
  await Scope.run((request) => request.acquire(() => shared));
  expect(shared.disposed).toBe(false);
});

test.for(['acquire', 'spawn'])(
  'a scope that an inner %s moved out is closed with the resource that returns it',
  async (method) => {
    const log = [];
    await Scope.run((scope) =>
      scope.acquire(async (outer) => {
        const { moved } = await outer[method](
          (inner) => (logged(log, 'moved')(inner), { moved: inner.move() }),
        );
        return moved;
      }),
    );
    expect(log).toEqual(['moved']);
  },
);
