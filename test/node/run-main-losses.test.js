import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';

const PRELUDE = `
  import { backoff, every, Host, service, sleep } from 'tenure';
  import { runMain } from 'tenure/node';
  const overruns = (scope) => sleep(60_000, scope);
  /** Fails once the stop has begun. */
  const fails = () => stopping.then(() => sleep(1)).then(() => Promise.reject(new Error('no database')));
  let stopping;`;

/** Starts `work` in a service, and sends itself SIGTERM. */
function stopHost(work) {
  return runScript(`${PRELUDE}
    stopping = new Promise((resolve) => process.once('SIGTERM', resolve));
    const start = async (scope) => { ${work} };
    const run = () => sleep(20).then(() => process.kill(process.pid, 'SIGTERM'));
    await runMain(new Host([service({ name: 'api', start, run })], { onError() {} }));`);
}

test.for([
  ['overruns', `scope.forget(overruns, { name: 'audit', grace: 10 })`, /grace of 10 ms/],
  ['fails', `scope.forget(fails, { name: 'audit', grace: 5000 })`, /no database/],
  [
    'is retried until it overruns',
    `scope.forget(fails, { name: 'audit', grace: 50, retry: backoff({ attempts: Infinity }) })`,
    /grace of 50 ms/,
  ],
  [
    'overruns, though that is caught',
    `scope.spawn(overruns, { name: 'audit', grace: 10 }).catch(() => {})`,
    /grace of 10 ms/,
  ],
  ['fails a forgotten loop', `scope.forget(every(0, fails, { grace: 5000 }))`, /no database/],
  [
    'comes too late to start',
    `const child = scope.child(); scope.defer(() => child.forget(fails, { grace: 5000 }))`,
    /Cannot take on a task/,
  ],
  [
    'is a tick that fails',
    `scope.spawn(every(0, fails, { grace: 5000, onError() {} }))`,
    /no data/,
  ],
  [
    'is an item that fails',
    `scope.forEach([1], fails, { grace: 5000, onError() {} })`,
    /no database/,
  ],
])('work with a grace that %s during the stop makes the exit code 1', async ([, work, why]) => {
  const { code, stderr } = await stopHost(work);
  expect(code).toBe(1);
  expect(stderr).toMatch(/^\[tenure\] The stop has failed, .* did not finish: host\/api\/.*\n$/);
  expect(stderr).toMatch(why);
});

test.for([
  ['has no grace', `scope.forget(fails)`],
  ['failed before the stop', `scope.forget(() => Promise.reject(1), { grace: 5000 })`],
  ['has a caller who catches', `scope.spawn(fails, { grace: 5000 }).catch(() => {})`],
  [
    'is caught in time, and only rolls back slowly,',
    `scope.spawn((own) => (own.defer(() => sleep(1200)), fails()), { grace: 1000 }).catch(() => {})`,
  ],
  [
    'succeeds at its second try, after a rollback that failed,',
    `let tries = 0; scope.forget((own) => tries++ || (own.defer(fails), fails()), { grace: 5000, retry: backoff() })`,
  ],
])('the failure of work that %s leaves it 0', async ([, work]) => {
  expect(await stopHost(work)).toMatchObject({ code: 0, stderr: '' });
});

test('a job that returns, and then loses such work in its close, exits 1', async () => {
  const { code, stderr } = await runScript(`${PRELUDE}
    await runMain((scope) => scope.forget(overruns, { grace: 10 }));`);
  expect(code).toBe(1);
  expect(stderr).toMatch(/The stop has failed.*main\/overruns/);
});

test('a forced exit prints the failure of a job that is still running only once', async () => {
  const { code, stderr } = await runScript(`${PRELUDE}
    await runMain((scope) => (scope.fail('boom'), sleep(60_000)), { forceAfter: 10 });`);
  expect([code, stderr.match(/boom/g)]).toEqual([1, ['boom']]);
});
