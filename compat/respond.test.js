// The recipe for a web request, on workerd. integration/recipes has the tests of its deadlines.

import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { saveBlocks } from '../test/support/pages.js';
import { bundle, startWorker } from './workerd.js';

const folder = saveBlocks('docs/recipes.md', 'build/recipes');

const source = await bundle(`
  import { AsyncLazy, sleep } from 'tenure';
  import { respond } from ${JSON.stringify(join(folder, 'respond.ts'))};

  const greeting = new AsyncLazy(async () => 'hello', { timeout: 5000 });

  // A gate that a later request opens. It is polled, so it needs the waiter's request to be alive.
  let isOpen = false;
  async function pass(scope) {
    console.log('at the gate');
    while (!isOpen) await sleep(5, scope);
  }
  const greet = async (scope, after) => ({ response: Response.json(await greeting.get(scope)), after });

  const ROUTES = {
    open: (scope) => ((isOpen = true), greet(scope)),
    audit: (scope) => greet(scope, (scope) => pass(scope).then(() => console.log('audited'))),
    failAfter: (scope) =>
      greet(scope, async (scope) => {
        scope.defer(() => Promise.reject(new Error('no cleanup')));
        await pass(scope);
        throw new Error('no audit');
      }),
    address: (_, request) => ({ response: Response.json(request.url) }),
    fail: () => Promise.reject(new Error('no stock')),
    async wait(scope) {
      scope.onExit(({ ok }) => sleep(5).then(() => console.log(ok ? 'committed' : 'rolled back')));
      await pass(scope);
      return greet(scope);
    },
  };
  const handle = (scope, request) => ROUTES[new URL(request.url).pathname.slice(1)](scope, request);
  export default { fetch: (request, env, context) => respond(request, context, handle) };`);

async function start(date = '2026-11-17') {
  const { ask, output } = await startWorker(source, { date });
  const logged = (text) => vi.waitFor(() => expect(output()).toContain(text), 10_000);
  async function hangUpOn(path) {
    const socket = connect(Number(new URL(await ask('address')).port), '127.0.0.1');
    socket.write(`GET /${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
    await logged('at the gate');
    socket.resetAndDestroy(); // workerd takes a plain close for the end of the request only
  }
  return { ask, output, logged, hangUpOn };
}

test('a Worker finishes its work after the response', async () => {
  const { ask, output, logged } = await start();
  expect([await ask('audit'), output()]).toEqual(['hello', expect.not.stringContaining('audited')]);
  await ask('open');
  await logged('audited');
});

test('every error that comes after the response is logged', async () => {
  const { ask, logged } = await start();
  expect(await ask('failAfter')).toBe('hello');
  await ask('open');
  await logged('no audit');
  await logged('no cleanup');
});

test('a handler that fails is a 500, and is logged', async () => {
  const { ask, logged } = await start();
  await expect(ask('fail')).rejects.toThrow('gave 500');
  await logged('no stock');
});

test('where a hang-up aborts no signal, the handler runs to its end', async () => {
  const { ask, logged, hangUpOn } = await start('2026-11-16');
  await hangUpOn('wait');
  await ask('open');
  await logged('committed');
});

test('a hang-up rolls the handler back, and is no failure', async () => {
  const { ask, output, logged, hangUpOn } = await start();
  await hangUpOn('wait');
  await logged('rolled back');
  await ask('open');
  expect(output()).not.toContain('Error');
});
