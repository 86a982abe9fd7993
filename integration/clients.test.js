// What the docs say of real clients, each in the few lines that a user would write.

import { once } from 'node:events';
import { createServer } from 'node:http';
import axios from 'axios';
import { Queue, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import pg from 'pg';
import { backoff, Host, Scope, service } from 'tenure';
import { listen } from 'tenure/node';
import { test } from 'tenure/vitest';
import { describe, expect, vi } from 'vitest';
import { ROOT, startScript } from '../test/support/process.js';
import { collector, failureOf, gate, isPending } from '../test/support/steer.js';
import { postgres, redis, silentServer } from './support/servers.js';

const eventually = (check) => vi.waitUntil(check, { timeout: 30_000 });

describe('a BullMQ worker in a run', () => {
  async function startWorker(scope, run, options) {
    const { url } = await scope.acquire(redis);
    const connection = new Redis(url, { maxRetriesPerRequest: null });
    scope.defer(() => connection.disconnect());
    const queue = scope.adopt(new Queue('jobs', { connection }), (opened) => opened.close());
    const [began, finish] = [gate(), gate()];
    function start(own) {
      const process = () => (began.open(), finish.passed);
      const worker = new Worker('jobs', process, { connection, autorun: false });
      return own.adopt(worker, () => worker.close());
    }
    const host = scope.use(new Host([service({ name: 'worker', start, run })], options));
    await host.start();
    return { host, queue, began, finish };
  }

  test('with onCancel, finishes its job at the stop and takes no other', async ({ scope }) => {
    const { host, queue, began, finish } = await startWorker(scope, (own, _, worker) => {
      own.onCancel(() => worker.close());
      return worker.run();
    });
    await queue.addBulk([{ name: 'first' }, { name: 'second' }]);
    await began.passed;
    const stopping = host.stop();
    expect(await isPending(stopping)).toBe(true);
    finish.open();
    await stopping;
    expect(await queue.getJobCounts('completed', 'waiting')).toMatchObject({
      completed: 1,
      waiting: 1,
    });
  });

  test('without it, is named as what holds up the stop', async ({ scope }) => {
    const { host } = await startWorker(scope, (_, __, worker) => worker.run(), {
      stopTimeout: 1000,
    });
    expect((await failureOf(host.stop())).message).toMatch(/^host\/worker\/run did not finish/);
  });
});

test('with onCancel, a SIGTERM while ioredis connects to a silent server exits with 0', async ({
  scope,
}) => {
  const { server, port } = await scope.acquire(silentServer);
  const source = `
    import { Redis } from 'ioredis';
    import { Host, service } from 'tenure';
    import { runMain } from 'tenure/node';
    async function start(scope) {
      const redis = new Redis(${port}, '127.0.0.1', { lazyConnect: true });
      scope.onCancel(() => redis.disconnect());
      await redis.connect();
      return redis;
    }
    await runMain(new Host([service({ name: 'redis', start })]));`;
  const { child, ended } = startScript(source, [], { cwd: `${ROOT}/integration` });
  await once(server, 'connection');
  child.kill('SIGTERM');
  expect(await ended).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/Connection is closed/),
  });
});

test('fail and reopen recover an idle pg client from a restart of PostgreSQL', async ({
  scope,
}) => {
  const server = await scope.acquire(postgres);
  const { errors, onError } = collector();
  const db = service({
    name: 'db',
    reopen: backoff({ attempts: Infinity, delay: 20, maxDelay: 200 }),
    async start(own) {
      const client = own.adopt(new pg.Client(server.url), (opened) => opened.end());
      client.on('error', (error) => own.fail(error));
      await client.connect();
      return client;
    },
  });
  const host = scope.use(new Host([db], { onError }));
  await host.start();
  await server.stop();
  await eventually(() => !host.health().ready);
  const held = host.get(db);
  await server.start();
  expect((await (await held).query('select 1 as one')).rows).toEqual([{ one: 1 }]);
  expect([host.health().ready, errors[0].code]).toEqual([true, '57P01']);
});

describe('axios', () => {
  /** A server that never answers, and a promise for its first request. */
  async function unanswering(scope) {
    const server = await scope.acquire(listen(createServer(), { port: 0, host: '127.0.0.1' }));
    return { url: `http://127.0.0.1:${server.address().port}`, asked: once(server, 'request') };
  }

  test('cancelled by the signal of its run is a clean stop', async ({ scope }) => {
    const { url, asked } = await unanswering(scope);
    const { errors, onError } = collector();
    const run = ({ signal }) => axios.get(url, { signal, proxy: false });
    const host = new Host([service({ name: 'poll', run })], { onError });
    await Promise.all([host.start(), asked]);
    await Promise.all([host.stop(), host.wait()]);
    expect(errors).toEqual([]);
  });

  test('that hits its own timeout during the close is reported', async ({ scope }) => {
    const { url } = await unanswering(scope);
    const { errors, paths, onError } = collector();
    const app = new Scope({ name: 'app', onError });
    app.forget(() => axios.get(url, { signal: AbortSignal.timeout(50), proxy: false }), {
      name: 'ping',
    });
    await app.disposeAsync();
    expect([errors, paths]).toMatchObject([[{ code: 'ERR_CANCELED' }], ['app/ping']]);
  });
});
