// Each script spoils its platform before it loads the package.

import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';

const REFUSE = `const refuse = () => { throw new Error('not supported'); };`;

/** Prints what a deadline, a close's deadline and a cycle each end in. */
const WAITS = `
  const never = () => new Promise(() => {});
  const [first, second] = [1, 0].map((other) => new AsyncLazy(async () => await [first, second][other].get()));
  const stuck = new Scope({ closeTimeout: 5 });
  stuck.defer(never);
  const waits = [Scope.run(never, { timeout: 5 }), stuck.disposeAsync(), first.get()];
  console.log(...(await Promise.all(waits.map((wait) => wait.catch((error) => error.code)))));`;
const LOAD = `const { AsyncLazy, Host, Scope, service, sleep } = await import('tenure');`;
const ENDED = { code: 0, stdout: 'TENURE_TIMEOUT TENURE_TIMEOUT TENURE_DEADLOCK\n', stderr: '' };

test.for([
  ['has no process', 'delete globalThis.process;'],
  [
    'has a process and a MessageChannel that throw',
    `globalThis.process = new Proxy({}, { get: () => refuse });
    globalThis.MessageChannel = function () { refuse(); };`,
  ],
  [
    "has stubs for Node's modules",
    `const stubs = { AsyncResource: function () { refuse(); }, tracingChannel: refuse };
    globalThis.process = { getBuiltinModule: () => stubs };`,
  ],
  ['has no performance', 'delete globalThis.performance;'],
])('deadlines, cycles and hosts work where the platform %s', async ([, spoil]) => {
  const host = `const host = new Host([service({ name: 'one', start() {} })]);
    await host.start();
    await host.stop();`;
  expect(await runScript(REFUSE + spoil + LOAD + host + WAITS)).toMatchObject(ENDED);
});

test('they work after the mock timers of node:test, which were on at the import', async () => {
  const source = `import { mock } from 'node:test';
    mock.timers.enable(); ${LOAD} mock.timers.reset(); ${WAITS}`;
  expect(await runScript(source, ['--no-warnings'])).toMatchObject(ENDED);
});

test('a timer that is refused fails a sleep, and elsewhere is told of once', async () => {
  const source = `${REFUSE} ${LOAD} globalThis.setTimeout = refuse;
    for (const value of [1, 2]) console.log(await Scope.run(() => value, { timeout: 5 }));
    console.log(await sleep(1).catch((error) => error.message));`;
  expect(await runScript(source)).toMatchObject({
    stdout: '1\n2\nnot supported\n',
    stderr: expect.stringMatching(/^\[tenure\] A timer was refused.*not supported\n$/),
  });
});

test.for(['--frozen-intrinsics', '--no-async-stack-traces'])(
  'under %s a cycle of lazies is found only through get(scope)',
  async (flag) => {
    const source = `${LOAD}
      for (const passes of [true, false]) {
        const lazies = [1, 0].map((other) =>
          new AsyncLazy(async (scope) => await lazies[other].get(passes ? scope : undefined), { timeout: 300, onError() {} }));
        console.log(await lazies[0].get().catch((error) => error.code));
      }`;
    const { stdout } = await runScript(source, [flag]);
    expect(stdout).toBe('TENURE_DEADLOCK\nTENURE_TIMEOUT\n');
  },
);
