import { connect } from 'node:net';
import { join } from 'node:path';
import { build } from 'esbuild';
import { fixture, test as base } from 'tenure/vitest';
import { beforeAll, expect } from 'vitest';
import { startNode, writeFiles } from '../../test/support/process.js';
import { failureOf } from '../../test/support/steer.js';
import { freePort, silentServer } from '../support/servers.js';
import { folder, ordersTable, until } from './support.js';

const test = base.extend({ orders: fixture(ordersTable()) });
const host = '127.0.0.1';

// Adds a feature module to the recipe's app, which tells of its hooks and fails where it is told to.
writeFiles(folder, {
  'nest-entry.js': `
    import { Inject, Module } from '@nestjs/common';
    import pg from 'pg';
    import { AppModule } from './app.module.ts';

    const { end } = pg.Pool.prototype;
    pg.Pool.prototype.end = function () {
      return end.call(this).then(() => console.log('> pool closed'));
    };
    function pass(step) {
      if (process.env.FAIL === step) throw new Error(step + ' failed');
    }
    class Feature {
      constructor(pool) {
        this.pool = pool;
        pass('constructor');
      }
      onModuleInit() {
        pass('onModuleInit');
      }
      async onModuleDestroy() {
        const { rowCount } = await this.pool.query('select from orders');
        console.log('> app closed, orders: ' + rowCount);
        pass('onModuleDestroy');
      }
    }
    Inject(pg.Pool)(Feature, undefined, 0);
    Module({})(Feature);
    Module({ imports: [Feature] })(AppModule);
    await import('./nest-main.ts');`,
});

// Node does not run decorators.
const outfile = join(folder, 'nest-bundle.js');
const entryPoints = [join(folder, 'nest-entry.js')];
beforeAll(() => build({ entryPoints, outfile, bundle: true, format: 'esm', packages: 'external' }));

const isListening = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, host, () => (socket.destroy(), resolve(true)));
    socket.on('error', () => resolve(false));
  });

async function start(scope, orders, env) {
  const port = await freePort(scope);
  const { child, ended } = startNode([outfile], {
    env: { DATABASE_URL: orders.server.url, PORT: port, ...env },
  });
  return {
    ended: ended.then((end) => ({ ...end, steps: end.stdout.match(/(?<=^> ).*/gm) })),
    listening: () => until(() => isListening(port)),
    order: (item, signal) =>
      fetch(`http://${host}:${port}/orders/${item}`, { method: 'POST', signal }),
    terminate: async () => {
      child.kill('SIGTERM');
      await until(async () => !(await isListening(port)));
    },
  };
}

test('a reply follows the commit, so one that fails is a 500', async ({ scope, orders }) => {
  const { listening, order } = await start(scope, orders);
  await listening();
  expect(await (await order('tea')).json()).toEqual({ ordered: 'tea' });
  expect([(await order('tea')).status, await orders.items()]).toEqual([500, ['tea']]);
});

test('a SIGTERM answers the request in flight, then closes the app, then the pool', async ({
  scope,
  orders,
}) => {
  const { listening, order, terminate, ended } = await start(scope, orders);
  await listening();
  const lock = await orders.lock();
  const response = order('tea');
  await lock.reached();
  await terminate();
  await lock.open();
  expect((await response).status).toBe(201);
  const steps = ['app closed, orders: 1', 'pool closed'];
  expect(await ended).toMatchObject({ code: 0, stderr: '', steps });
});

test('a hang-up rolls back', async ({ scope, orders }) => {
  const { listening, order, terminate, ended } = await start(scope, orders);
  await listening();
  const [lock, client] = [await orders.lock(), new AbortController()];
  const failure = failureOf(order('tea', client.signal));
  await lock.reached();
  client.abort();
  await failure;
  await terminate();
  await lock.open();
  expect(await ended).toMatchObject({ code: 0, steps: ['app closed, orders: 0', 'pool closed'] });
});

test.for([
  ['constructor', ['pool closed']],
  ['onModuleInit', ['app closed, orders: 0', 'pool closed']],
])('a start that fails in %s releases what it opened', async ([FAIL, steps], { scope, orders }) => {
  const { ended } = await start(scope, orders, { FAIL });
  const stderr = expect.stringContaining(`${String(FAIL)} failed`);
  expect(await ended).toMatchObject({ code: 1, stderr, steps });
});

test('a port in use fails the start, and closes the app and the pool', async ({
  scope,
  orders,
}) => {
  const { port } = await scope.acquire(silentServer);
  const { ended } = await start(scope, orders, { PORT: port });
  expect(await ended).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('EADDRINUSE'),
    steps: ['app closed, orders: 0', 'pool closed'],
  });
});

test('a shutdown hook that fails is logged, and the pool still closes', async ({
  scope,
  orders,
}) => {
  const { listening, terminate, ended } = await start(scope, orders, { FAIL: 'onModuleDestroy' });
  await listening();
  await terminate();
  expect(await ended).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('onModuleDestroy failed'),
    steps: ['app closed, orders: 0', 'pool closed'],
  });
});
