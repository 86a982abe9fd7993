import { getEventListeners, once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as delay } from 'node:timers/promises';
import { format } from 'node:util';
import { Scope, sleep } from 'tenure';
import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';
import { collector, failureOf, never, raise } from '../support/steer.js';

test('console.log draws the tree, with names as plain text', async () => {
  const scope = new Scope({ name: 'app' });
  await scope.acquire((pool) => pool.forget(never, { name: 'beat' }), { name: 'pool' });
  scope.child({ name: 'two\nlines\u001b[31m' });
  expect(format(scope)).toBe(
    [
      'app (scope, open)',
      '├─ pool (resource, open)',
      '│  └─ beat (task, running)',
      '└─ two\\u000alines\\u001b[31m (scope, open)',
    ].join('\n'),
  );
});

test('console.error shows the errors of both the body and a cleanup', async () => {
  const error = await failureOf(
    Scope.run((scope) => {
      scope.defer(raise(new Error('from the cleanup')));
      throw new Error('from the body');
    }),
  );
  expect(format(error)).toMatch(/from the body.*from the cleanup/s);
});

test('timers/promises and fetch, stopped by their own signal, are clean cancellations', async () => {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { errors, onError } = collector();
  const scope = new Scope({ onError });
  scope.forget(({ signal }) => delay(1e6, undefined, { signal }));
  scope.forget(({ signal }) => fetch(`http://127.0.0.1:${server.address().port}`, { signal }));
  scope.forget(() => delay(1e6, undefined, { signal: AbortSignal.abort() }));
  await once(server, 'request');
  await scope.disposeAsync();
  server.close().closeAllConnections();
  expect(errors.map(({ name }) => name)).toEqual(['AbortError']);
});

test("hundreds of scopes and sleeps share one listener on a caller's signal, and leave none", async () => {
  const { signal } = new AbortController();
  const scopes = Array.from({ length: 300 }, () => new Scope({ signal }));
  const sleeps = scopes.map(() => sleep(1, { signal }));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await Promise.all([...sleeps, ...scopes.map((scope) => scope.disposeAsync())]);
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
});

test.for([
  ['tasks', 'scope.spawn(() => {})'],
  ['forgotten tasks', '(scope.forget(() => {}), scope.idle())'],
  ['children', 'scope.child({ signal }).disposeAsync()'],
  ['cancellable waits', 'sleep(0, scope)'],
])('the heap stays flat over a million %s', { tags: 'slow' }, async ([, step]) => {
  const { stdout, stderr } = await runScript(
    `import { Scope, sleep } from 'tenure';
    const scope = new Scope();
    const { signal } = new AbortController();
    const heapAfter = async (batches) => {
      for (let i = 0; i < batches; i++) await Promise.all(Array.from({ length: 5000 }, () => ${step}));
      gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heapAfter(4);
    console.log(await heapAfter(200) - before, scope.disposed, signal.aborted);`,
    ['--expose-gc'],
  );
  expect(stderr).toBe('');
  expect(Number.parseInt(stdout)).toBeLessThan(1_000_000);
});

test('a stack from a resource leads to whoever awaits it', async () => {
  async function startUp() {
    await new Scope().acquire(async () => {
      await delay(0);
      throw new Error('boom');
    });
  }
  expect((await failureOf(startUp())).stack).toContain('startUp');
});
