import { format } from 'node:util';
import { build } from 'esbuild';
import { LazyMap, Pool } from 'tenure';
import { describe, expect, test } from 'vitest';
import { ROOT, runScript } from '../support/process.js';
import { visit } from './support.js';

/** Runs a program that has `owner` and `lease`, and gives the JSON that it prints. */
async function run(source) {
  const { stdout, stderr, code } = await runScript(
    `import { AsyncLocalStorage } from 'node:async_hooks';
    import { AsyncLazy, LazyMap, Pool, Scope, every, sleep } from 'tenure';
    const print = (value) => console.log(JSON.stringify(value));
    const isCollected = async (reference) => (await sleep(20), gc(), !reference.deref());
    ${source}`,
    ['--expose-gc'],
  );
  expect([code, stderr]).toEqual([0, '']);
  return JSON.parse(stdout);
}

describe.for([
  ['AsyncLazy', 'owner.invalidate(value)'],
  ['LazyMap', "owner.invalidate('key', value)"],
  ['Pool', 'owner.invalidate(value)'],
])('%s', ([type, invalidate]) => {
  test('neither maxAge nor idleTimeout keeps a process alive', async () => {
    const source = `const owner = new ${type}(() => 'value', { maxAge: 1e9, idleTimeout: 1e9 });
      print(await Scope.run((scope) => owner.lease(scope, 'key')));`;
    expect(await run(source)).toBe('value');
  });

  test("its work runs in its maker's async context, and keeps no caller's store", async () => {
    const source = `const storage = new AsyncLocalStorage();
      const seen = {};
      const note = (what) => void (seen[what] ??= new Set()).add(storage.getStore()?.name);
      const resource = (scope) => {
        note('factory');
        scope.spawn(every(1, () => note('heartbeat')));
        scope.defer(() => note('cleanup'));
        return {};
      };
      const options = { idleTimeout: 1e6, maxAge: () => (note('maxAge'), 1e6) };
      if (${type} === Pool) options.validate = async () => (note('validate'), true);
      const owner = storage.run({ name: 'owner' }, () => new ${type}(resource, options));
      const stores = [];
      async function request(isLast) {
        const store = { name: 'request' };
        stores.push(new WeakRef(store));
        await storage.run(store, Scope.run, async (scope) => {
          const value = await owner.lease(scope, 'key');
          note('borrower');
          await sleep(20);
          if (!isLast) ${invalidate};
        });
      }
      for (const isLast of [false, true, true]) await request(isLast);
      const collected = await Promise.all(stores.map(isCollected));
      print([Object.entries(seen).map(([what, names]) => what + ' ' + [...names]).sort(), collected]);
      await owner.disposeAsync();`;
    const shared = [
      'cleanup',
      'factory',
      'heartbeat',
      'maxAge',
      ...(type === 'Pool' ? ['validate'] : []),
    ];
    expect(await run(source)).toEqual([
      ['borrower request', ...shared.map((what) => `${what} owner`)],
      [true, true, true],
    ]);
  });

  test.for([
    ['invalidation', invalidate],
    ['the close of its owner', 'await app.disposeAsync()'],
  ])('a value is collected after %s', async ([, release]) => {
    const source = `const app = new Scope();
      const owner = app.use(new ${type}(() => ({ async [Symbol.asyncDispose]() {} }), { maxAge: 1e6 }));
      const request = new Scope();
      async function use() {
        const value = await owner.lease(request, 'key');
        await request.disposeAsync();
        ${release};
        return new WeakRef(value);
      }
      print([await isCollected(await use()), typeof owner, typeof app, request.disposed]);`;
    expect((await run(source))[0]).toBe(true);
  });
});

test.for([
  ['leases on a pool', 'new Pool(open, { idleTimeout: 1e6 })', 'owner.lease(scope)'],
  ['leases on a lazy', 'app.lazy(open, { maxAge: 1e6 })', 'owner.lease(scope)'],
  ['keys under max', 'new LazyMap(open, { max: 100 })', 'owner.lease(scope, key++)'],
])('the heap stays flat over a million %s', { tags: 'slow' }, async ([, make, lease]) => {
  const source = `const app = new Scope();
    const open = () => ({});
    const owner = app.use(${make});
    const server = await app.acquire((scope) => ({ scope }));
    let key = 0;
    const borrower = async (count) => {
      for (let i = 0; i < count; i++) await server.scope.spawn((scope) => ${lease});
    };
    const heapAfter = async (count) => {
      await Promise.all(Array.from({ length: 200 }, () => borrower(count / 200)));
      await sleep(0);
      gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heapAfter(20_000);
    print(await heapAfter(1_000_000) - before);
    await app.disposeAsync();`;
  expect(await run(source)).toBeLessThan(1_000_000);
});

test('console.log draws a pool and a map', async () => {
  await using pool = new Pool(() => 1, { name: 'db' });
  await using map = new LazyMap(() => 1, { name: 'tenants' });
  await Promise.all([visit(pool.lease), visit(map.lease, 'two\nlines')]);
  expect([format(pool), format(map)]).toEqual([
    'db (pool, open)\n└─ value (resource, open)',
    'tenants (lazy, open)\n└─ two\\u000alines (resource, open)',
  ]);
});

test.for([
  ['Scope, AsyncLazy', []],
  ['Pool', ['Pool', 'Stock', 'Waitlist']],
  ['LazyMap', ['LazyMap', 'Shelves', 'Waitlist']],
])('a bundle of %s holds no other owner', async ([names, expected]) => {
  const stdin = { contents: `export { ${names} } from 'tenure';`, resolveDir: ROOT };
  const [{ text }] = (await build({ stdin, bundle: true, write: false, format: 'esm' }))
    .outputFiles;
  const classes = ['Pool', 'Stock', 'LazyMap', 'Shelves', 'Waitlist'];
  expect(classes.filter((name) => text.includes(`var ${name} = class`))).toEqual(expected);
});
