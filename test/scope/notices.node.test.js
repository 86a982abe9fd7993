import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';

/** The paths that a program's notices name. Each needs a process, since a name gets only one. */
async function noticesOf(program) {
  const { code, stdout, stderr } = await runScript(`
    import { backoff, every, Host, Scope, service, sleep } from 'tenure';
    const write = (scope) => sleep(50, scope).then(() => console.log('written'));
    const tx = (scope) => scope.onExit(({ ok }) => console.log(ok ? 'commit' : 'rollback'));
    const run = (name, body) => Scope.run(body, { name }).catch(() => {});
    ${program}`);
  const pattern =
    /^\[tenure\] (.*) was cancelled before it had finished\. Give it a grace.*grace: 0.*$/;
  const lines = (text) => text.split('\n').filter(Boolean);
  expect(code).toBe(0);
  return {
    paths: lines(stderr).map((line) => pattern.exec(line)?.[1] ?? line),
    output: lines(stdout),
  };
}

test.for([
  ['5000', [], 20],
  ['undefined', ['host/orders/write'], 0],
  ['0', [], 0],
])('twenty audit writes with a grace of %s, when the host stops', async ([grace, paths, count]) => {
  const result = await noticesOf(`
    const start = (scope) => { for (let i = 0; i < 20; i++) scope.forget(write, { grace: ${grace} }); };
    const host = new Host([service({ name: 'orders', start })]);
    await host.start();
    await host.stop();`);
  expect(result).toEqual({ paths, output: Array(count).fill('written') });
});

test('an unawaited spawn gets a notice only if the close commits without it', async () => {
  const result = await noticesOf(`
    const body = (options, end) => async (scope) => { await scope.acquire(tx); void scope.spawn(write, options); end?.(); };
    await run('graced', body({ grace: 5000 }));
    await run('failed', body({}, () => { throw new Error(); }));
    await run('meant', body({ grace: 0 }));
    await run('plain', (scope) => void scope.spawn(write));
    await run('half', body({}));`);
  expect(result).toEqual({
    paths: ['half/write'],
    output: ['written', 'commit', 'rollback', 'commit', 'commit'],
  });
});

test('a loop gets one only in mid-tick, and a task that ends by itself or by hand gets none', async () => {
  const { paths } = await noticesOf(`
    await run('idle', (scope) => scope.forget(every(1e6, write)));
    await run('nested', (scope) => scope.forget((own) => own.spawn(every(1e6, write))));
    await run('returns', (scope) => scope.forget((own) => sleep(1e6, own).catch(() => {})));
    await run('by hand', (scope) => (tx(scope), scope.spawn(write).cancel()));
    await run('busy', (scope) => new Promise((began) => scope.forget(every(0, (own) => (began(), write(own))))));`);
  expect(paths).toEqual(['busy/loop']);
});

test('a process gets only a few', async () => {
  const { paths } = await noticesOf(`
    await run('app', (scope) => { for (let i = 0; i < 100; i++) scope.forget(write, { name: 'write ' + i }); });`);
  expect(paths).toHaveLength(8);
});

test('an awaited task that is cancelled at once gets none', async () => {
  const { paths } = await noticesOf(`
    await run('app', async (scope) => {
      tx(scope);
      scope.forget(async () => {
        await sleep(5);
        try { await child.spawn((own) => own.signal.throwIfAborted()); } catch {}
      });
      const child = scope.child();
    });`);
  expect(paths).toEqual([]);
});

test('a run that returns while its loops are running says so', async () => {
  const { paths } = await noticesOf(`
    const host = new Host([
      service({ name: 'hasty', run(scope) { scope.spawn(every(1e6, write)); } }),
      service({ name: 'nested', run(scope) { scope.child().spawn(every(1e6, write)); } }),
      service({ name: 'raced', run: (scope) => scope.any([() => {}, (own) => (own.defer(() => sleep(5)), write(own))]) }),
      service({ name: 'meant', run(scope) { scope.forget(write, { grace: 0 }); scope.forget(write, { grace: 5000 }); } }),
    ]);
    await host.start();
    await sleep(1);
    await host.stop();`);
  expect(paths).toEqual([
    expect.stringMatching(/The run of host\/hasty has returned.*scope\.all/),
    expect.stringMatching(/The run of host\/nested has returned/),
  ]);
});

test('an opening that is retried for long shows its error, once', async () => {
  const { paths } = await noticesOf(`
    const retry = backoff({ attempts: Infinity, delay: 10_000 });
    await run('app', (scope) => scope.acquire(() => Promise.reject('wrong password'), { name: 'db', retry, signal: AbortSignal.timeout(50) }));`);
  expect(paths).toEqual([
    '[tenure] app/db still fails to open, and is being retried: wrong password',
  ]);
});

test.for([
  ['one name', "'db'"],
  ['many names', '`db${host}`'],
])('openings of %s that are cut short in a long pause each keep their error', async ([, name]) => {
  const { paths } = await noticesOf(`
    const options = { retry: backoff({ delay: 10_000 }), signal: AbortSignal.timeout(50) };
    const open = (scope, host) => scope.acquire(() => Promise.reject('host ' + host), { ...options, name: ${name} });
    await run('app', (scope) => Promise.allSettled(Array.from({ length: 10 }, (_, host) => open(scope, host))));`);
  const hosts = paths.map((line) => /host (\d)/.exec(line)[1]);
  expect(hosts.toSorted((a, b) => a - b).join('')).toBe('0123456789');
});

test('openings whose errors differ only in their cause each keep theirs', async () => {
  const { paths } = await noticesOf(`
    const options = { name: 'db', retry: backoff({ delay: 10_000 }), signal: AbortSignal.timeout(50) };
    const open = (scope, cause) => scope.acquire(() => Promise.reject(new Error('fetch failed', { cause })), options);
    await run('app', (scope) => Promise.allSettled(['refused', 'expired'].map((cause) => open(scope, cause))));`);
  expect(paths.join()).toMatch(/refused.*expired/);
});

test('many errors of one name leave room for the notice of another', async () => {
  const { paths } = await noticesOf(`
    const options = { retry: backoff({ delay: 10_000 }), signal: AbortSignal.timeout(50) };
    const open = (scope, name, index) => scope.acquire(() => Promise.reject('down ' + index), { ...options, name });
    await run('app', (scope) => Promise.allSettled([...Array(8).fill('db'), 'broker'].map((name, index) => open(scope, name, index))));`);
  expect(paths.filter((line) => line.includes('is being retried'))).toEqual([
    '[tenure] app/db still fails to open, and is being retried: down 0',
    '[tenure] app/broker still fails to open, and is being retried: down 8',
  ]);
});

test('many that are retried at once show their error once, with all that is in it', async () => {
  const { paths } = await noticesOf(`
    const open = () => Promise.reject(Object.assign(new Error(), { name: 'SuppressedError', error: 'no close', suppressed: 'wrong password' }));
    const options = { name: 'db', retry: backoff({ delay: 10_000 }), signal: AbortSignal.timeout(50) };
    await run('app', (scope) => Promise.allSettled(Array.from({ length: 200 }, () => scope.acquire(open, options))));`);
  expect(paths).toEqual([
    '[tenure] app/db still fails to open, and is being retried: wrong password ',
    '[tenure] And: no close',
  ]);
});
