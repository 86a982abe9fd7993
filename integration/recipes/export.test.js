import { once } from 'node:events';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import Fastify from 'fastify';
import { errorsOf } from 'tenure';
import { listen } from 'tenure/node';
import { fixture, test as base } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { advance, collector, failureOf, isPending } from '../../test/support/steer.js';
import { ordersTable, recipe, until } from './support.js';

const { postgres } = await recipe('postgres.ts');
const { addExport } = await recipe('export.ts');

/** At a kilobyte each, more rows than the sockets can buffer. */
const MANY = 30_000;

const test = base
  .extend({ orders: fixture(ordersTable()) })
  .extend({ pool: fixture((scope, { orders }) => scope.acquire(postgres(orders.server.url))) })
  .extend({ site: fixture((scope, { orders, pool }) => serve(scope, orders, pool)) });

async function serve(scope, orders, pool) {
  const { errors, onError } = collector();
  const owner = scope.child({ onError });
  const app = owner.use(Fastify());
  addExport(app, pool);
  await app.ready();
  await owner.acquire(listen(app.server, { port: 0, host: '127.0.0.1' }));
  const url = `http://127.0.0.1:${app.server.address().port}/orders`;
  const lent = () => pool.totalCount - pool.idleCount;
  const stalled = `select from pg_stat_activity where state = 'idle in transaction'
    and query like 'fetch%' and state_change < now() - interval '200 ms'`;

  /** Gives a response of which nothing has been read. */
  async function download() {
    const request = get(url, { agent: false });
    scope.onCancel(() => request.destroy());
    const [response] = await once(request, 'response');
    return response.on('error', () => {});
  }
  return {
    app,
    owner,
    errors,
    download,
    lent,
    fill: (count) =>
      orders.rows(`alter table orders drop constraint orders_item_key;
        insert into orders select rpad(n::text, 1000) from generate_series(1, ${count}) n`),
    stalled: (count = 1) => until(async () => (await orders.rows(stalled)).length === count),
    released: () => until(() => lent() === 0),
  };
}

const numbersIn = (body) =>
  body
    .trimEnd()
    .split('\n')
    .map((line) => Number(JSON.parse(line).item));

test('an export has every row, and its connection is used again', async ({ site, pool }) => {
  await site.fill(1200);
  const response = await site.download();
  expect(response.headers['content-type']).toBe('application/x-ndjson');
  expect(numbersIn(await text(response))).toEqual(Array.from({ length: 1200 }, (_, i) => i + 1));
  expect([pool.totalCount, pool.idleCount, site.errors]).toEqual([1, 1, []]);
});

test('a failure before the first batch is a 500', async ({ site, orders }) => {
  await orders.rows('drop table orders');
  const response = await site.download();
  expect([response.statusCode, JSON.parse(await text(response)).code]).toEqual([500, '42P01']);
  expect(site.lent()).toBe(0);
});

test('a hang-up frees the connection, and is no failure', async ({ site }) => {
  await site.fill(MANY);
  const response = await site.download();
  await site.stalled();
  response.destroy();
  await site.released();
  expect(site.errors).toEqual([]);
});

test('a database lost in mid-body breaks the download, and is reported', async ({
  site,
  orders,
}) => {
  await site.fill(MANY);
  const response = await site.download();
  await site.stalled();
  await orders.cutConnections();
  await site.released();
  expect((await failureOf(text(response))).code).toBe('ECONNRESET');
  expect(site.errors.flatMap(errorsOf)).toContainEqual(expect.objectContaining({ code: '57P01' }));
});

test('a client that stalls is cut off at the timeout, and that is reported', async ({ site }) => {
  await site.fill(MANY);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const response = await site.download();
  await site.stalled();
  await advance(60_000);
  await site.released();
  expect((await failureOf(text(response))).code).toBe('ECONNRESET');
  expect(site.errors).toMatchObject([{ code: 'TENURE_TIMEOUT' }]);
});

test('slow clients hold three connections, and the next waits its turn', async ({ site }) => {
  await site.fill(MANY);
  const [first] = await Promise.all([site.download(), site.download(), site.download()]);
  const fourth = site.download();
  await once(site.app.server, 'request');
  await site.stalled(3);
  expect([await isPending(fourth), site.lent()]).toEqual([true, 3]);
  first.destroy();
  expect((await fourth).statusCode).toBe(200);
});

test('a stop lets an export finish', async ({ site }) => {
  await site.fill(MANY);
  const response = await site.download();
  const closing = site.owner.disposeAsync();
  await until(() => !site.app.server.listening);
  expect(numbersIn(await text(response))).toHaveLength(MANY);
  await closing;
  expect([site.lent(), site.errors]).toEqual([0, []]);
});
