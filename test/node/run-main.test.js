import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startScript } from '../support/process.js';

/** Runs a host of `db` and of a service with these further options, which needs it. */
function startHost(options, mainOptions = '{}') {
  return startScript(`
    import { createServer } from 'node:http';
    import { once } from 'node:events';
    import { Host, service, sleep } from 'tenure';
    import { listen, runMain } from 'tenure/node';
    const hang = () => new Promise(() => setInterval(() => {}, 1000));
    const db = service({ name: 'db', start(scope) {
      const db = { isOpen: true };
      scope.onExit(({ ok }) => { db.isOpen = false; console.log('db closed', ok); });
      return db;
    } });
    const onEvent = (event) => console.log(event.service, event.type);
    const host = new Host([service({ name: 'main', needs: { db }, ${options} })], { name: 'app', onEvent });
    await runMain(host, ${mainOptions});`);
}

test.for(['SIGINT', 'SIGTERM'])(
  'stays alive until %s, takes a quick repeat for a duplicate, and exits 0',
  async (signal) => {
    const { child, printed, ended } = startHost(
      `start: (scope) => scope.defer(() => once(process, '${signal}'))`,
    );
    await printed(/main started/);
    child.kill(signal);
    await printed(/main stopping/);
    child.kill(signal);
    expect(await ended).toMatchObject({
      code: 0,
      stderr: '',
      stdout: expect.stringContaining('db closed true'),
    });
  },
);

test('SIGTERM during start-up rolls back and exits 0', async () => {
  const { child, printed, ended } = startHost('start: (scope) => sleep(Infinity, scope)');
  await printed(/main starting/);
  child.kill('SIGTERM');
  expect(await ended).toMatchObject({
    code: 0,
    stderr: '',
    stdout: expect.stringContaining('db closed false'),
  });
});

test('SIGTERM lets a request in flight finish with the database', async () => {
  const { child, printed, ended } = startHost(`async start(scope, { db }) {
    const server = createServer(async (_, response) => {
      console.log('request');
      await once(process, 'SIGUSR2');
      response.end(String(db.isOpen));
    });
    await scope.acquire(listen(server, { port: 0, host: '127.0.0.1' }));
    console.log('port', server.address().port);
  }`);
  const response = fetch(`http://127.0.0.1:${(await printed(/port (\d+)/))[1]}`);
  await printed(/request/);
  child.kill('SIGTERM');
  await printed(/main stopping/);
  child.kill('SIGUSR2');
  expect([await (await response).text(), (await ended).code]).toEqual(['true', 0]);
});

test.for([
  ['a start that throws', "start() { throw new Error('boom'); }"],
  ['a loop that throws before its first await', "run() { throw new Error('boom'); }"],
  ['a loop that throws after it', "async run() { await sleep(1); throw new Error('boom'); }"],
  ['an uncaught exception', "run() { setTimeout(() => { throw new Error('boom'); }); }"],
  ['an unhandled rejection', "run() { Promise.reject(new Error('boom')); }"],
])('%s stops the host, is printed once, and exits 1', async ([, options]) => {
  const { code, stdout, stderr } = await startHost(options).ended;
  expect([code, stderr.match(/Error: boom/g).length]).toEqual([1, 1]);
  expect(stdout).toContain('db closed false');
});

test('a stop that never settles is named, the rest stop, and the process exits 1 though it is held', async () => {
  const { child, printed, ended } = startHost(
    'stopTimeout: 50, start: (scope) => scope.defer(hang)',
  );
  await printed(/main started/);
  child.kill('SIGTERM');
  const { code, stdout, stderr } = await ended;
  expect([code, stdout, stderr]).toEqual([
    1,
    expect.stringContaining('db closed'),
    expect.stringContaining('app/main/hang did not finish'),
  ]);
});

test.for([
  [
    'what is stuck',
    'stopTimeout: Infinity, start: (scope) => scope.defer(hang)',
    /still waits for app\/main\/hang\./,
  ],
  [
    'what holds a stopped process',
    'start: () => void hang()',
    /has stopped, but the process is held by .*Timeout/,
  ],
])('forceAfter exits 1 and names %s', async ([, options, message]) => {
  const { child, printed, ended } = startHost(options, '{ forceAfter: 200 }');
  await printed(/main started/);
  child.kill('SIGTERM');
  expect(await ended).toMatchObject({ code: 1, stderr: expect.stringMatching(message) });
});

test('a signal repeated after a second forces the exit', async () => {
  const { child, printed, ended } = startHost('start: (scope) => scope.defer(hang)');
  await printed(/main started/);
  child.kill('SIGINT');
  await printed(/main stopping/);
  await delay(1100);
  child.kill('SIGINT');
  expect(await ended).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/second SIGINT.*app\/main\/hang/),
  });
});

test('twenty hosts in one process leave no listener and no timer', async () => {
  const { ended } = startScript(`
    import { Host, service } from 'tenure';
    import { runMain } from 'tenure/node';
    const listeners = () => process.eventNames().map((name) => String(name) + process.listenerCount(name)).join();
    const before = listeners();
    for (let round = 0; round < 20; round++) {
      const host = new Host([service({ name: 'once', run: () => void host.stop() })]);
      await runMain(host);
    }
    console.log(listeners() === before, process.getActiveResourcesInfo().includes('Timeout'));`);
  expect(await ended).toMatchObject({ code: 0, stdout: 'true false\n', stderr: '' });
});

test('a forced exit still prints the failure that began the stop', async () => {
  const options = `start(scope) {
    scope.defer(hang);
    process.nextTick(() => setTimeout(() => { throw new Error('root cause'); }));
  }`;
  const { code, stderr } = await startHost(options, '{ forceAfter: 100 }').ended;
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/root cause.*still waits for app\/main\/hang/s),
  ]);
});

test('a failed start names its service', async () => {
  const { stderr } = await startHost("start() { throw new Error('boom'); }").ended;
  expect(stderr).toMatch(/app\/main failed: Error: boom/);
});

test('a stop that a run left floating fails the process once, and not as an unhandled rejection', async () => {
  const options =
    "start: (scope) => scope.defer(() => Promise.reject(new Error('boom'))), run: () => void host.stop()";
  const { code, stderr } = await startHost(options).ended;
  expect([code, stderr.match(/Error: boom/g).length]).toEqual([1, 1]);
});
