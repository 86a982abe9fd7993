import { randomUUID } from 'node:crypto';
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { Host, sleep } from 'tenure';
import { fixture, suiteFixture, test as base } from 'tenure/vitest';
import { expect } from 'vitest';
import { runScript, startScript } from '../../test/support/process.js';
import { captureConsole, failureOf, gate, isPending, raise } from '../../test/support/steer.js';
import { freePort, redis } from '../support/servers.js';
import { folder, recipe, until } from './support.js';

const { consumer } = await recipe('consumer.ts');
const running = suiteFixture(redis);

const test = base
  .extend({
    server: fixture(async () => {
      const server = await running.get();
      await server.start();
      return server;
    }),
  })
  .extend({
    queue: fixture((scope, { server }) => {
      const connection = scope.adopt(new Redis(server.url), (own) => own.disconnect());
      connection.on('error', () => {});
      const queue = new Queue(randomUUID(), { connection }).on('error', () => {});
      return scope.adopt(queue, () => queue.close());
    }),
  })
  .extend({
    consume: fixture((scope, { server, queue }) => async (handle) => {
      const host = scope.use(new Host([consumer(server.url, queue.name, handle)]));
      await host.start();
      return host;
    }),
  });

const reaches = (job, state) => until(async () => (await job.getState()) === state);

/** A program that ends only if the consumer has left nothing open. */
const program = (url, queue, rest) => `
  import { once } from 'node:events';
  import { Host } from 'tenure';
  import { consumer } from ${JSON.stringify(`${folder}/consumer.ts`)};
  const handle = () => Promise.all([once(process, 'SIGUSR2'), console.log('working')]);
  const host = new Host([consumer('${url}', '${queue}', handle)], { stopTimeout: 1000 });
  ${rest}`;

const addJobs = (queue, length) =>
  queue.addBulk(Array.from({ length }, () => ({ name: 'mail', data: {} })));

test('a stop finishes the jobs in hand, and takes no other', async ({ queue, consume }) => {
  const [signals, finish] = [[], gate()];
  await addJobs(queue, 6);
  const host = await consume((scope) => (signals.push(scope.signal), finish.passed));
  await until(() => signals.length === 5);
  const stopping = host.stop();
  expect([await isPending(stopping), signals.some(({ aborted }) => aborted)]).toEqual([
    true,
    false,
  ]);
  finish.open();
  await stopping;
  expect(await queue.getJobCounts('completed', 'waiting')).toEqual({ completed: 5, waiting: 1 });
});

test('a stop in a busy queue fails no job, and leaves none active', async ({ queue, consume }) => {
  await addJobs(queue, 1000);
  let handled = 0;
  for (let round = 1; round <= 10; round++) {
    const busy = gate();
    const host = await consume(async () => ++handled >= round * 23 && busy.open());
    await busy.passed;
    await host.stop();
  }
  expect(await queue.getJobCounts('completed', 'failed', 'active')).toEqual({
    completed: handled,
    failed: 0,
    active: 0,
  });
});

test.for([
  ['throws at once', raise(new Error('no'))],
  ['rejects', () => Promise.reject(new Error('no'))],
  ['fails in its cleanup', async (scope) => scope.defer(raise(new Error('no')))],
  ['does so with no promise', (scope) => scope.defer(raise(new Error('no')))],
])('a job that %s is tried again, and the host goes on', async ([, fail], { queue, consume }) => {
  const printed = captureConsole();
  const host = await consume((scope, job) => (job.attemptsMade ? Promise.resolve() : fail(scope)));
  await reaches(await queue.add('mail', {}, { attempts: 2 }), 'completed');
  await reaches(await queue.add('mail', {}), 'failed');
  await until(() => printed().length >= 2); // Redis may tell the test before it tells the worker
  expect([host.state, printed()]).toEqual(['running', ['Error: no', 'Error: no']]);
});

test('a job that outlasts its grace rolls back, and waits again', async ({ queue, consume }) => {
  const printed = captureConsole();
  const [began, outcomes] = [gate(), []];
  const host = await consume((scope) => {
    scope.onExit(({ ok }) => outcomes.push(ok));
    began.open();
    return sleep(Infinity, scope);
  });
  const job = await queue.add('mail', {}, { attempts: 2 });
  await began.passed;
  await host.stop();
  expect([outcomes, await job.getState()]).toEqual([[false], 'waiting']);
  expect(printed()).toEqual([expect.stringMatching(/^TimeoutError: .*job/)]);
});

test('a restart of Redis is reported, and jobs go on', async ({ server, queue, consume }) => {
  const printed = captureConsole();
  const host = await consume(async () => {});
  await reaches(await queue.add('mail', {}), 'completed');
  await server.stop();
  await until(() => printed().some((line) => line.includes('ECONNREFUSED')));
  await server.start();
  await reaches(await queue.add('mail', {}), 'completed');
  expect(host.state).toBe('running');
});

test('a stop while Redis is down leaves nothing open', async ({ server, queue }) => {
  const job = await queue.add('mail', {});
  const { child, printed, ended } = startScript(
    program(
      server.url,
      queue.name,
      `await host.start(); await once(process, 'SIGHUP'); await host.stop().catch(() => {});`,
    ),
  );
  await printed(/working/);
  child.kill('SIGUSR2');
  await reaches(job, 'completed');
  await server.stop();
  child.kill('SIGHUP');
  expect(await ended).toMatchObject({ code: 0 });
});

test('a wrong address fails the start, and nothing stays open', async ({ scope }) => {
  const url = `redis://127.0.0.1:${await freePort(scope)}`;
  const host = scope.use(new Host([consumer(url, 'mail', async () => {})]));
  captureConsole();
  expect((await failureOf(host.start())).code).toBe('ECONNREFUSED');
  const ended = await runScript(program(url, 'mail', 'await host.start().catch(() => {});'));
  expect(ended.code).toBe(0);
});

test('a stop straight after the start leaves nothing open', async ({ server, queue }) => {
  const ended = await runScript(
    program(server.url, queue.name, 'await host.start(); await host.stop();'),
  );
  expect(ended).toMatchObject({ code: 0, stderr: '' });
});

test('a stop that cannot record a job says so, and ends', async ({ server, queue }) => {
  const job = await queue.add('mail', {});
  const { child, printed, ended } = startScript(
    program(
      server.url,
      queue.name,
      `await host.start();
      await once(process, 'SIGUSR2');
      await host.stop().catch((error) => console.log(error.code));`,
    ),
  );
  await printed(/working/);
  await server.stop();
  child.kill('SIGUSR2');
  expect(await ended).toMatchObject({ code: 0, stdout: 'working\nTENURE_TIMEOUT\n' });
  await server.start();
  expect(await job.getState()).toBe('active');
});
