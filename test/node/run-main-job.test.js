import { once } from 'node:events';
import { expect, test } from 'vitest';
import { startScript } from '../support/process.js';

/** Runs `body` in a transaction, as the main job. */
function startJob(body, options = '{}') {
  return startScript(`
    import { once } from 'node:events';
    import { sleep } from 'tenure';
    import { runMain } from 'tenure/node';
    const hang = () => new Promise(() => {});
    const fail = (message) => { throw new Error(message); };
    await runMain(async function job(scope) {
      scope.onExit(({ ok }) => console.log(ok ? 'commit' : 'rollback'));
      ${body}
    }, ${options});
    console.log('after');`);
}

async function interrupt(signal, body, options) {
  const job = startJob(body, options);
  await job.printed(/ready/);
  job.child.kill(signal);
  return job;
}

test('returning commits and exits 0', async () => {
  expect(await startJob('return 7;').ended).toMatchObject({
    code: 0,
    stdout: 'commit\nafter\n',
    stderr: '',
  });
});

test("the program's own exit code stands", async () => {
  expect((await startJob('process.exitCode = 3;').ended).code).toBe(3);
});

test('a failure rolls back, prints every error once with its path, and exits 1', async () => {
  const body = `await scope.acquire(function db(own) { own.defer(() => fail('second')); });
    fail('first');`;
  const { code, stdout, stderr } = await startJob(body).ended;
  expect([code, stdout, stderr.match(/^\[tenure\].*/gm)]).toEqual([
    1,
    'rollback\nafter\n',
    ['[tenure] job failed: Error: first', '[tenure] job/db failed: Error: second'],
  ]);
});

test.for([
  ['an unawaited task', "scope.spawn(() => fail('boom'))"],
  ['an uncaught exception', "setTimeout(() => fail('boom'))"],
  ['an unhandled rejection', "Promise.reject(new Error('boom'))"],
])('%s does the same, even if the work returns', async ([, cause]) => {
  const { code, stdout, stderr } = await startJob(`${cause};
    await sleep(Infinity, scope).catch(() => {});`).ended;
  expect([code, stdout, stderr.match(/^\[tenure\].*/gm)]).toEqual([
    1,
    'rollback\nafter\n',
    [expect.stringMatching(/failed: Error: boom$/)],
  ]);
});

test('work that ends in a cancellation of its own is no success', async () => {
  expect(await startJob('scope.cancel(); await sleep(1, scope);').ended).toMatchObject({
    code: 1,
    stdout: 'rollback\nafter\n',
    stderr: expect.stringMatching(/"job" was cancelled/),
  });
});

test.for([
  ['SIGINT', 130, 'while (!scope.signal.aborted) await sleep(1);'],
  ['SIGTERM', 143, 'await sleep(Infinity, scope);'],
  ['SIGHUP', 129, "await once(scope.signal, 'abort');"],
])('%s rolls back and exits %i, after: %s', async ([signal, code, body]) => {
  const { ended } = await interrupt(signal, `console.log('ready'); ${body}`);
  expect(await ended).toMatchObject({ code, stdout: 'ready\nrollback\nafter\n', stderr: '' });
});

test('a signal that came while the work was busy counts, though it then returns at once', async () => {
  const { ended } = startJob("await sleep(1); process.kill(process.pid, 'SIGINT');");
  expect(await ended).toMatchObject({ code: 130, stdout: 'rollback\nafter\n' });
});

test('a signal during the commit lets it finish, and exits 0', async () => {
  const body = "scope.onExit(() => (console.log('ready'), once(process, 'SIGINT')));";
  const { ended } = await interrupt('SIGINT', body);
  expect(await ended).toMatchObject({ code: 0, stdout: 'ready\ncommit\nafter\n', stderr: '' });
});

test('a rollback that fails after a signal is printed, and exits 1', async () => {
  const body =
    "scope.defer(() => fail('boom')); console.log('ready'); await sleep(Infinity, scope);";
  const { ended } = await interrupt('SIGINT', body);
  expect(await ended).toMatchObject({ code: 1, stderr: expect.stringMatching(/Error: boom/) });
});

const STUCK = "console.log('ready'); await scope.spawn(hang);";

test('forceAfter ends work that ignores the signal, and names it', async () => {
  const { ended } = await interrupt('SIGTERM', STUCK, '{ forceAfter: 50 }');
  expect(await ended).toMatchObject({
    code: 1,
    stdout: 'ready\n',
    stderr: '[tenure] Exiting 50 ms after the stop began: "job" still waits for job/hang.\n',
  });
});

test('so does a second signal', async () => {
  const { child, ended } = await interrupt('SIGINT', STUCK);
  const repeat = setInterval(() => child.kill('SIGINT'), 300);
  expect(await ended.finally(() => clearInterval(repeat))).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/Exiting on a second SIGINT: "job" still waits for job\/hang/),
  });
});

test.for([
  ['its rollback', "scope.defer(hang); fail('boom');"],
  ['the work', "scope.spawn(() => fail('boom')); await hang();"],
])('a failure is printed though %s then hangs', async ([, body]) => {
  expect(await startJob(body, '{ forceAfter: 50 }').ended).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/Error: boom[^]*Exiting 50 ms after/),
  });
});

test('forceAfter does not cut a slow commit that nobody interrupts', async () => {
  const { ended } = startJob('scope.onExit(() => sleep(100));', '{ forceAfter: 1 }');
  expect(await ended).toMatchObject({ code: 0, stdout: 'commit\nafter\n' });
});

test('a broken stdout does not split a commit', async () => {
  const { child, printed, ended } = startJob(`scope.onExit(({ ok }) => console.error(ok));
    scope.onExit(async () => {
      const signalled = once(process, 'SIGUSR2');
      console.log('ready');
      await signalled;
      await new Promise((resolve) => process.stdout.write('lost', resolve));
      await sleep(1);
    });`);
  await printed(/ready/);
  await once(child.stdout.destroy(), 'close');
  child.kill('SIGUSR2');
  expect(await ended).toMatchObject({ code: 0, stderr: 'true\n' });
});

test('a job that nothing can wake says so, and still rolls back on a signal', async () => {
  const { child, ended } = startJob(`const real = setTimeout;
    globalThis.setTimeout = (callback, ms) => real(callback, ms / 100);
    await scope.spawn((own) => sleep(Infinity, own), { name: 'wait' });`);
  await once(child.stderr, 'data');
  child.kill('SIGINT');
  expect(await ended).toMatchObject({
    code: 130,
    stderr: expect.stringMatching(
      /^\[tenure\] The event loop is empty, but job\/wait has not finished.*\n$/,
    ),
  });
});

test('output that a commit could not write makes it exit 1', async () => {
  const full = "Object.assign(new Error('full'), { code: 'ENOSPC' })";
  const { ended } = startJob(`scope.onExit(() => process.stdout.emit('error', ${full}));`);
  expect(await ended).toMatchObject({
    code: 1,
    stdout: 'commit\nafter\n',
    stderr: expect.stringMatching(/job failed: Error: full/),
  });
});
