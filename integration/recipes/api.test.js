import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { fixture, test as base } from 'tenure/vitest';
import { expect } from 'vitest';
import { failureOf } from '../../test/support/steer.js';
import { silentServer } from '../support/servers.js';
import { ordersTable, recipe, until } from './support.js';

const { postgres } = await recipe('postgres.ts');
const { api } = await recipe('api.ts');
const host = '127.0.0.1';

const test = base
  .extend({ orders: fixture(ordersTable()) })
  .extend({ pool: fixture((scope, { orders }) => scope.acquire(postgres(orders.server.url))) });

/** Adds a plugin to each app that is made while the scope is open. */
function plugIn(scope, plugin) {
  const register = ({ fastify }) => {
    fastify.log.level = 'silent';
    fastify.register(plugin);
  };
  subscribe('fastify.initialization', register);
  scope.defer(() => unsubscribe('fastify.initialization', register));
}

const onClose = (hook) => async (app) => void app.addHook('onClose', async () => hook());

async function serve(scope, pool, plugin = async () => {}) {
  plugIn(scope, plugin);
  const owner = scope.child();
  const { server } = await owner.acquire(api(pool, { port: 0, host }));
  const url = `http://${host}:${server.address().port}/orders`;
  const order = (item, signal) => fetch(`${url}/${item}`, { method: 'POST', signal });
  return { owner, server, order };
}

test('a reply follows the commit, so one that fails is a 500', async ({ scope, orders, pool }) => {
  const { order } = await serve(scope, pool);
  expect(await (await order('tea')).json()).toEqual({ ordered: 'tea' });
  expect([(await order('tea')).status, await orders.items()]).toEqual([500, ['tea']]);
});

test('a stop answers the request in flight, then closes the plugins once', async ({
  scope,
  orders,
  pool,
}) => {
  const seen = [];
  const plugin = onClose(async () => seen.push(await orders.items()));
  const { owner, server, order } = await serve(scope, pool, plugin);
  const lock = await orders.lock();
  const response = order('tea');
  await lock.reached();
  const closing = owner.disposeAsync();
  await until(() => !server.listening);
  await lock.open();
  await closing;
  expect([(await response).status, seen]).toEqual([200, [['tea']]]);
});

test('a hang-up rolls back before the plugins close', async ({ scope, orders, pool }) => {
  const lent = [];
  const plugin = onClose(() => lent.push(pool.totalCount - pool.idleCount));
  const { owner, server, order } = await serve(scope, pool, plugin);
  const [lock, client] = [await orders.lock(), new AbortController()];
  const failure = failureOf(order('tea', client.signal));
  await lock.reached();
  client.abort();
  const closing = owner.disposeAsync();
  await Promise.all([failure, once(server, 'close')]);
  await lock.open();
  await closing;
  expect([await orders.items(), lent]).toEqual([[], [0]]);
});

test('a request past its deadline is answered, and rolls back', async ({ scope, orders, pool }) => {
  const { owner, order } = await serve(scope, pool);
  const lock = await orders.lock();
  expect(await (await order('tea')).json()).toMatchObject({ code: 'TENURE_TIMEOUT' });
  await lock.open();
  await owner.disposeAsync();
  expect(await orders.items()).toEqual([]);
});

test('a port in use fails the start, and closes the plugins', async ({ scope, pool }) => {
  let closes = 0;
  const plugin = onClose(() => closes++);
  plugIn(scope, plugin);
  const { port } = await scope.acquire(silentServer);
  const error = await failureOf(scope.acquire(api(pool, { port, host })));
  expect([error.code, closes]).toEqual(['EADDRINUSE', 1]);
});

test('a plugin that fails fails the start, and the others close', async ({ scope, pool }) => {
  const error = new Error('no key');
  let closes = 0;
  async function plugins(app) {
    app.register(onClose(() => closes++)).register(() => Promise.reject(error));
  }
  expect(await failureOf(serve(scope, pool, plugins))).toBe(error);
  expect(closes).toBe(1);
});

test('a plugin that fails to close fails the stop', async ({ scope, pool }) => {
  const error = new Error('no flush');
  const plugin = onClose(() => Promise.reject(error));
  const { owner } = await serve(scope, pool, plugin);
  expect(await failureOf(owner.disposeAsync())).toBe(error);
});
