import { once } from 'node:events';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { fixture, test as base } from 'tenure/vitest';
import { expect } from 'vitest';
import { WebSocket } from 'ws';
import { startNode } from '../../test/support/process.js';
import { failureOf, gate } from '../../test/support/steer.js';
import { silentServer } from '../support/servers.js';
import { BOOKS, eventually, host, keptAlive, surroundings } from './support.js';

const test = base.extend({ world: fixture(surroundings) });

const CLEAN = { code: 0, stderr: '' };
const LOCK_BOOKS = "select from stock where item = 'book' for update";
const sorted = (numbers) => [...numbers].toSorted((a, b) => a - b);

async function records({ column }) {
  return {
    orders: await column('select id from orders order by 1'),
    audited: await column("select replace(entry, 'placed ', '')::int from audit order by 1"),
    paid: await column('select order_id from payments order by 1'),
    sold: BOOKS - (await column("select remaining from stock where item = 'book'"))[0],
  };
}

/** Waits until exactly these orders, of one book each, are stored, audited and paid. */
function settled(world, ids) {
  const all = sorted(ids);
  const expected = { orders: all, audited: all, paid: all, sold: all.length };
  return eventually(async () => expect(await records(world)).toEqual(expected));
}

test('the shop compiles', async () => {
  const result = await startNode(['node_modules/typescript/bin/tsc', '-p', 'examples/shop']).ended;
  expect(result).toMatchObject({ code: 0, stdout: '' });
});

test('ten SIGTERMs under 30 clients lose no order, audit row or begun job', async ({
  scope,
  world,
}) => {
  const connection = scope.adopt(new Redis(world.cache.url), (redis) => redis.disconnect());
  const queue = scope.adopt(new Queue('payments', { connection }), (opened) => opened.close());
  const accepted = [];

  for (let round = 0; round < 10; round++) {
    const shop = await world.start();
    const [enough, charged] = [accepted.length + 60 + 7 * round, world.gateway.charged.size];
    async function client(_, index) {
      const [agent, tenant] = [keptAlive(), ['acme', 'globex', 'initech'][index % 3]];
      for (let sent = 0; sent < 500; sent++) {
        const answer = await world.order({ agent, tenant }).catch((error) => error);
        if (answer instanceof Error) return answer.code;
        expect(answer).toMatchObject({ status: 201 });
        const isBusy = accepted.push(answer.id) >= enough && world.gateway.charged.size > charged;
        if (isBusy && !shop.child.killed) shop.child.kill('SIGTERM');
      }
      return 'never refused';
    }
    const endings = await Promise.all(Array.from({ length: 30 }, client));
    expect(await shop.ended).toMatchObject(CLEAN);
    // A connection that the kernel had queued when the port closed is reset. No handler saw it.
    expect(endings.filter((code) => code !== 'ECONNREFUSED' && code !== 'ECONNRESET')).toEqual([]);
    expect(await records(world)).toEqual({
      orders: sorted(accepted),
      audited: sorted(accepted),
      paid: sorted(world.gateway.charged),
      sold: accepted.length,
    });
    const counts = await queue.getJobCounts('active', 'failed', 'delayed');
    expect(counts).toEqual({ active: 0, failed: 0, delayed: 0 });
  }

  const shop = await world.start();
  await settled(world, accepted);
  expect(await shop.stop()).toMatchObject(CLEAN);
});

test('a stop finishes a request, an audit write and a job, while the probe says 503', async ({
  world,
}) => {
  const shop = await world.start();
  const charge = gate();
  world.gateway.delay = () => charge.passed;
  const audit = await world.lock('lock table audit');
  const first = await world.order();
  await eventually(() => expect([...world.gateway.charged]).toEqual([first.id]));
  const books = await world.lock(LOCK_BOOKS);
  const second = world.order();
  await eventually(async () => {
    expect(await world.column('select from pg_locks where not granted')).toHaveLength(2);
  });

  const ended = shop.stop();
  await shop.printed(/api stopping/);
  expect(await world.readiness()).toBe(503);
  await books.release();
  const ids = [first.id, (await second).id];
  await shop.printed(/audit stopping/);
  expect(await world.readiness()).toBe(503);
  await audit.release();
  charge.open();
  expect(await ended).toMatchObject(CLEAN);
  expect(await records(world)).toEqual({ orders: ids, audited: ids, paid: [first.id], sold: 2 });
});

async function expectNothingCommitted(world) {
  const states = "select distinct state from pg_stat_activity where application_name = 'acme'";
  await eventually(async () => expect(await world.column(states)).toEqual(['idle']));
  expect(await records(world)).toEqual({ orders: [], audited: [], paid: [], sold: 0 });
}

// The tenant's pool has five connections, so the later rounds need those of the earlier back.
const ROUNDS = 7;

async function hangUpInTransaction(world) {
  const [books, client] = [await world.lock(LOCK_BOOKS), new AbortController()];
  const answer = failureOf(world.order({ signal: client.signal }));
  await books.reached();
  client.abort();
  await answer;
  // The hang-up was there to be read before this request was.
  await world.readiness();
  return books;
}

test('a hang-up in mid-transaction commits nothing, and the pool gets its connection back', async ({
  world,
}) => {
  const shop = await world.start();
  for (let round = 0; round < ROUNDS; round++) {
    await (await hangUpInTransaction(world)).release();
    await expectNothingCommitted(world);
  }
  await settled(world, [(await world.order()).id]);
  expect(await shop.stop()).toMatchObject(CLEAN);
});

test('a deadline in mid-transaction commits nothing, and the pool gets its connection back', async ({
  world,
}) => {
  const shop = await world.start({ REQUEST_TIMEOUT: 700 });
  for (let round = 0; round < ROUNDS; round++) {
    const books = await world.lock(LOCK_BOOKS);
    const [answer] = await Promise.all([world.order(), books.reached()]);
    expect(answer.status).toBe(503);
    await books.release();
    await expectNothingCommitted(world);
  }
  expect(await shop.stop()).toMatchObject(CLEAN);
});

test('a stop waits for the handler of a client that has hung up', async ({ world }) => {
  const shop = await world.start();
  const books = await hangUpInTransaction(world);
  const ended = shop.stop();
  await shop.printed(/billing stopped/);
  const refused = await failureOf(world.order());
  await books.release();
  const result = await ended;
  expect([refused.code, result]).toMatchObject(['ECONNREFUSED', CLEAN]);
  expect(result.stdout).toMatch(/api stopped.*tenants stopping.*db stopping/s);
  expect(await records(world)).toEqual({ orders: [], audited: [], paid: [], sold: 0 });
});

test('it lives through a restart of PostgreSQL, and then of Redis', async ({ world }) => {
  const shop = await world.start();
  const ids = [(await world.order()).id];
  await settled(world, ids);
  for (const server of [world.db, world.cache]) {
    await server.stop();
    await eventually(async () => expect(await world.readiness()).toBe(503));
    // The API does not need Redis, and the outbox keeps the job for later.
    if (server === world.cache) ids.push((await world.order()).id);
    await server.start();
    await eventually(async () => expect(await world.readiness()).toBe(200));
    ids.push((await world.order()).id);
    await settled(world, ids);
  }
  const { code, stdout, stderr } = await shop.stop();
  expect([code, stdout.match(/api started/g).length]).toEqual([0, 2]);
  expect(stderr).toMatch(/shop\/db\/connect failed.*shop\/redis failed/s);
  expect(stderr).not.toMatch(/did not finish/);
});

test.for(['db', 'cache'])(
  'a restart of the %s under load leaves no order half-written',
  async (name, { world }) => {
    const shop = await world.start();
    const accepted = [];
    const over = new AbortController();
    async function client() {
      for (let sent = 0; sent < 2000 && !over.signal.aborted; sent++) {
        const answer = await world.order().catch(() => {});
        if (answer?.status === 201) accepted.push(answer.id);
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
    }
    const load = Promise.all(Array.from({ length: 10 }, client));
    await eventually(() => expect(world.gateway.charged.size).toBeGreaterThan(20));
    await world[name].stop();
    await eventually(async () => expect(await world.readiness()).toBe(503));
    await world[name].start();
    await eventually(async () => expect(await world.readiness()).toBe(200));
    const later = await world.order();
    await eventually(async () => expect((await records(world)).paid).toContain(later.id));
    over.abort();
    await load;
    const { code, stderr } = await shop.stop();
    expect([code, /did not finish.*/.exec(stderr)?.[0]]).toEqual([0, undefined]);
    const { orders, sold } = await records(world);
    expect([accepted.filter((id) => !orders.includes(id)), sold]).toEqual([[], orders.length]);
  },
);

test.for(['db', 'cache'])(
  'a SIGTERM while the %s is down is a clean stop',
  async (name, { world }) => {
    const shop = await world.start();
    await world[name].stop();
    await shop.printed(/restarting.*restarting/s);
    expect((await shop.stop()).code).toBe(0);
  },
);

test.for([
  ['DATABASE_URL', 'postgres://postgres@'],
  ['REDIS_URL', 'redis://'],
])(
  'a SIGTERM while %s never answers exits with 0 within a second',
  async ([name, prefix], { scope, world }) => {
    const { server, port } = await scope.acquire(silentServer);
    const shop = world.launch({ [name]: `${prefix}${host}:${port}` });
    await once(server, 'connection');
    if (name === 'REDIS_URL') await shop.printed(/api started/);
    expect(await world.readiness()).toBe(503);
    const sentAt = performance.now();
    shop.child.kill('SIGTERM');
    expect(await shop.ended).toMatchObject(CLEAN);
    expect(performance.now() - sentAt).toBeLessThan(1000);
  },
);

test('streams that are open at a SIGTERM are ended properly, and do not hold the stop', async ({
  world,
}) => {
  const shop = await world.start();
  const openEvents = async () =>
    (await once(get({ host, port: world.port, path: '/events' }), 'response'))[0];
  async function openSocket() {
    const socket = new WebSocket(`ws://${host}:${world.port}/ws`);
    await once(socket, 'open');
    return socket;
  }
  (await openEvents()).destroy();
  (await openSocket()).terminate();
  const [events, socket, deaf] = [await openEvents(), await openSocket(), await openSocket()];
  deaf.pause();
  const [message, closed] = [once(socket, 'message'), once(socket, 'close')];
  const { status, ...order } = await world.order();
  expect([status, JSON.parse((await message)[0])]).toEqual([201, order]);

  // A stream that held the stop would be destroyed at the drain's deadline, and fail it.
  expect(await shop.stop()).toMatchObject(CLEAN);
  expect([await text(events), events.complete]).toEqual([
    `data: ${JSON.stringify(order)}\n\n`,
    true,
  ]);
  expect((await closed)[0]).toBe(1001);
  deaf.terminate();
});

test('the pools of idle tenants make room for others, and none is closed under a request', async ({
  world,
}) => {
  const shop = await world.start();
  const tenants = await world.column(
    "insert into tenants select 't' || generate_series(1, 25) returning name",
  );
  const lamps = await world.lock("select from stock where item = 'lamp' for update");
  const slow = world.order({ item: 'lamp' });
  await lamps.reached();
  const answers = await Promise.all(tenants.map((tenant) => world.order({ tenant })));
  await lamps.release();
  expect([...answers, await slow].filter(({ status }) => status !== 201)).toEqual([]);
  const connected =
    "select distinct application_name from pg_stat_activity where application_name <> ''";
  await eventually(async () => expect(await world.column(connected)).toHaveLength(10));
  expect(await shop.stop()).toMatchObject(CLEAN);
});

test('a revoked token is refreshed once for all the jobs that meet it, and an old one unasked', async ({
  world,
}) => {
  const { gateway } = world;
  const shop = await world.start();
  const refusals = [];
  gateway.server.on('request', (_, { statusCode }) => statusCode === 401 && refusals.push(401));
  const ids = [];
  async function orderMany(count) {
    const answers = await Promise.all(Array.from({ length: count }, () => world.order()));
    ids.push(...answers.map(({ id }) => id));
    await settled(world, ids);
  }
  await orderMany(5);
  gateway.tokens.clear();
  await orderMany(20);
  expect([gateway.logins, refusals.length > 0]).toEqual([2, true]);

  gateway.tokens.clear();
  gateway.expiresIn = 0.001;
  await orderMany(1);
  refusals.length = 0;
  await orderMany(1);
  expect([gateway.logins, refusals]).toEqual([4, []]);
  expect(await shop.stop()).toMatchObject(CLEAN);
});

test('an order that cannot be placed is refused, and leaves nothing behind', async ({ world }) => {
  const shop = await world.start();
  const wishes = [{ tenant: 'nobody' }, { item: 'lamp', quantity: 4 }, { quantity: 0.5 }];
  const answers = await Promise.all(wishes.map((wish) => world.order(wish)));
  expect(answers.map(({ status }) => status)).toEqual([404, 409, 400]);
  await expectNothingCommitted(world);
  expect(await shop.stop()).toMatchObject(CLEAN);
});

test('an export has all the orders of its tenant and no others, and leaves nothing open', async ({
  world,
}) => {
  const shop = await world.start();
  const orders = await world.column(`
    insert into orders (tenant, item, quantity)
    select (array['acme', 'globex'])[1 + n % 2], 'book', n from generate_series(1, 2500) n
    returning to_json(orders)`);
  const download = (tenant) => fetch(`http://${host}:${world.port}/${tenant}/orders.ndjson`);

  const response = await download('acme');
  const lines = (await response.text()).trimEnd().split('\n');
  expect(response.headers.get('content-type')).toBe('application/x-ndjson');
  expect(lines.map((line) => JSON.parse(line))).toEqual(
    orders.filter(({ tenant }) => tenant === 'acme'),
  );
  const sessions = "select state || ' after ' || query from pg_stat_activity";
  expect(await world.column(`${sessions} where application_name = 'acme'`)).toEqual([
    'idle after commit',
  ]);

  const [empty, unknown] = [await download('initech'), await download('nobody')];
  expect([empty.status, await empty.text(), unknown.status]).toEqual([200, '', 404]);
  expect(await shop.stop()).toMatchObject(CLEAN);
});
