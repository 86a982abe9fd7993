import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect, createServer as createProxy } from 'node:net';
import { join } from 'node:path';
import { listen } from 'tenure/node';
import { fixture, test as base } from 'tenure/vitest';
import { expect } from 'vitest';
import { writeFiles } from '../../test/support/process.js';
import { folder, ordersTable, until } from './support.js';

const test = base.extend({ orders: fixture(ordersTable()) });
const address = { port: 0, host: '127.0.0.1' };

writeFiles(folder, {
  'platform.js': `
    import { handler } from './handler.ts';
    process.on('message', ({ item, limit }) =>
      handler({ item }, { getRemainingTimeInMillis: () => limit }).then(
        (answer) => process.send(answer),
        (error) => process.send({ error: error.code }),
      ),
    );`,
});

/** Runs the handler as a platform does: in a process that is frozen between calls. */
async function deploy(scope, url, webhook = (response) => response.end()) {
  const server = createServer((_, response) => void webhook(response));
  await scope.acquire(listen(server, address));
  const child = fork(join(folder, 'platform.js'), {
    env: { DATABASE_URL: url, WEBHOOK_URL: `http://127.0.0.1:${server.address().port}` },
    execArgv: [],
    silent: true,
  });
  const exited = once(child, 'exit');
  scope.defer(() => (child.kill('SIGKILL'), exited));
  let log = '';
  child.stderr.setEncoding('utf8').on('data', (text) => (log += text));
  async function call(item, { limit = 30_000, beforeThaw } = {}) {
    child.send({ item, limit });
    await beforeThaw?.();
    child.kill('SIGCONT');
    const crashed = exited.then(() => [{ crashed: log }]);
    const [answer] = await Promise.race([once(child, 'message'), crashed]);
    child.kill('SIGSTOP');
    return answer;
  }
  return { call, logged: (text) => until(() => log.includes(text)) };
}

/** Passes connections on to a port. After `forget()` it drops what the open ones send. */
async function gateway(scope, port) {
  const sockets = [];
  const server = createProxy((near) => {
    const far = connect(port, address.host);
    sockets.push(near, far);
    near.pipe(far).pipe(near);
    for (const socket of [near, far]) socket.on('error', () => socket.destroy());
  });
  await scope.acquire(listen(server, address));
  scope.defer(() => sockets.forEach((socket) => socket.destroy()));
  return {
    url: `postgres://postgres@127.0.0.1:${server.address().port}/postgres`,
    forget: () => sockets.forEach((socket) => socket.unpipe()),
  };
}

test('the webhook comes after the commit, and before the freeze', async ({ scope, orders }) => {
  const seen = [];
  const { call } = await deploy(scope, orders.server.url, async (response) => {
    seen.push(await orders.items());
    response.end();
  });
  expect([await call('tea'), seen]).toEqual([{ ordered: 'tea' }, [['tea']]]);
  expect([await call('tea'), seen]).toEqual([{ error: '23505' }, [['tea']]]);
});

test('warm calls share a connection', async ({ scope, orders }) => {
  const { call } = await deploy(scope, orders.server.url);
  await call('jam');
  const before = await orders.connections();
  await call('tea');
  expect([before.length, await orders.connections()]).toEqual([1, before]);
});

test('a failed cold start does not spoil the next call', async ({ scope, orders }) => {
  const { call } = await deploy(scope, orders.server.url);
  await orders.server.stop();
  expect(await call('jam')).toEqual({ error: 'ECONNREFUSED' });
  await orders.server.start();
  expect(await call('tea')).toEqual({ ordered: 'tea' });
});

test('a connection that was closed during a freeze is replaced', async ({ scope, orders }) => {
  const { call } = await deploy(scope, orders.server.url);
  await call('jam');
  // The call is sent first, so that it is read before the news of the connection.
  expect(await call('tea', { beforeThaw: orders.cutConnections })).toEqual({ ordered: 'tea' });
  expect(await orders.items()).toEqual(['jam', 'tea']);
});

test('so is one that was dropped without a word', async ({ scope, orders }) => {
  const { url, forget } = await gateway(scope, orders.server.port);
  const { call } = await deploy(scope, url);
  await call('jam');
  forget();
  expect(await call('tea')).toEqual({ ordered: 'tea' });
  expect(await orders.items()).toEqual(['jam', 'tea']);
});

test('a call past its deadline is answered, and never commits', async ({ scope, orders }) => {
  const { call } = await deploy(scope, orders.server.url);
  await call('jam');
  const lock = await orders.lock();
  const [answer] = await Promise.all([call('late', { limit: 3500 }), lock.reached()]);
  expect(answer).toEqual({ error: 'TENURE_TIMEOUT' });
  await lock.open();
  expect(await call('tea')).toEqual({ ordered: 'tea' });
  expect(await orders.items()).toEqual(['jam', 'tea']);
});

test('a call with no time left times out', async ({ scope, orders }) => {
  const { call } = await deploy(scope, orders.server.url);
  expect(await call('tea', { limit: 100 })).toEqual({ error: 'TENURE_TIMEOUT' });
});

test.for([
  ['fails', (response) => response.writeHead(500).end(), 'The webhook answered 500.'],
  ['hangs', () => {}, 'TimeoutError'],
])('a webhook that %s is logged, and the order stands', async (row, { scope, orders }) => {
  const [, webhook, text] = row;
  const { call, logged } = await deploy(scope, orders.server.url, webhook);
  expect([await call('tea'), await orders.items()]).toEqual([{ ordered: 'tea' }, ['tea']]);
  await logged(text);
});
