import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { DeadlockError, TimeoutError } from 'tenure';
import { Bridge } from 'tenure/sync';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { runScript, tempFolder, writeFiles } from '../support/process.js';
import { thrownBy } from '../support/steer.js';
import { openLab, PRELUDE } from './support.js';

const builtIn = (name) => `process.getBuiltinModule('${name}')`;

describe('what does not keep the worker alive can still settle a call:', () => {
  test.for([
    ['AbortSignal.timeout', "AbortSignal.timeout(100).addEventListener('abort', done)"],
    ['a chain of timers', 'setTimeout(() => setTimeout(done, 30).unref(), 30).unref()'],
    ['an immediate', 'setImmediate(done).unref()'],
    [
      'a child process',
      `${builtIn('child_process')}.spawn(process.execPath, ['-e', '0'], { stdio: 'ignore' }).on('exit', done).unref()`,
    ],
    [
      'a thread',
      `new (${builtIn('worker_threads')}.Worker)('', { eval: true }).on('exit', done).unref()`,
    ],
    [
      'an atomic wait',
      'Atomics.waitAsync(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50).value.then(done)',
    ],
    ['a listener of beforeExit', "process.once('beforeExit', done)"],
  ])('%s', ([, source]) => {
    using bridge = openLab({ timeout: Infinity });
    expect(bridge.api.evaluate(`new Promise((done) => { ${source} }).then(() => 'value')`)).toBe(
      'value',
    );
    expect(thrownBy(bridge.api.never)).toBeInstanceOf(DeadlockError);
  });

  test('also while the module loads, and while a handle is released', () => {
    const source = `const pause = () => new Promise((done) => setTimeout(done, 30).unref());
      await pause();
      export let releases = 0;
      export const open = () => ({ [Symbol.asyncDispose]: () => pause().then(() => releases++) });`;
    using bridge = new Bridge(join(tempFolder({ 'module.mjs': source }), 'module.mjs'));
    bridge.api.open()[Symbol.dispose]();
    expect(bridge.api.releases).toBe(1);
    bridge.api.open();
  });
});

test.for([
  ['has fired to no effect', 'setTimeout(() => {}, 50).unref()'],
  ['was cleared', 'clearTimeout(setTimeout(() => {}, 1e6))'],
])('a deadlock is declared once the last timer %s', ([, source]) => {
  using bridge = openLab({ timeout: Infinity });
  const error = thrownBy(() => bridge.api.evaluate(`new Promise(() => { ${source} })`));
  expect(error).toBeInstanceOf(DeadlockError);
});

describe('start', () => {
  test('loads the module while the caller goes on', async () => {
    const folder = tempFolder();
    const [loading, gate] = ['loading', 'gate'].map((name) => join(folder, name));
    writeFiles(folder, {
      'module.mjs': `import { existsSync, writeFileSync } from 'node:fs';
        writeFileSync(${JSON.stringify(loading)}, '', { flag: 'wx' });
        while (!existsSync(${JSON.stringify(gate)})) await new Promise((done) => setTimeout(done, 5));
        export const answer = () => 42;`,
    });
    using bridge = new Bridge(join(folder, 'module.mjs'));
    bridge.start();
    bridge.start();
    await expect.poll(() => existsSync(loading), { timeout: 30_000 }).toBe(true);
    writeFiles(folder, { gate: '' });
    expect(bridge.api.answer()).toBe(42);
  });

  test('leaves a failure to load for the next call', () => {
    const bridge = new Bridge("data:text/javascript,throw new RangeError('top')");
    bridge.start();
    expect(thrownBy(() => bridge.api.answer)).toBeInstanceOf(RangeError);
    bridge[Symbol.dispose]();
    expect(thrownBy(() => bridge.start()).code).toBe('TENURE_CLOSED');
  });

  test('leaves it for the disposal if no call comes', async () => {
    const source = `import { writeFileSync } from 'node:fs';
      setImmediate(() => writeFileSync(new URL('failed', import.meta.url), ''));
      throw new RangeError('top');`;
    const folder = tempFolder({ 'module.mjs': source });
    const bridge = new Bridge(join(folder, 'module.mjs'));
    bridge.start();
    await expect.poll(() => existsSync(join(folder, 'failed')), { timeout: 30_000 }).toBe(true);
    expect(thrownBy(() => bridge[Symbol.dispose]())).toBeInstanceOf(RangeError);
  });

  test.for([
    ['has loaded', 'LAB'],
    [
      'is still loading',
      "'data:text/javascript,await new Promise((done) => setTimeout(done, 1e6))'",
    ],
  ])('does not keep a process alive whose module %s', async ([, module]) => {
    const result = await runScript(`${PRELUDE} new Bridge(${module}).start();`);
    expect(result).toMatchObject({ code: 0, stdout: '', stderr: '' });
  });
});

describe('TENURE_BRIDGE_TIMEOUT', () => {
  afterEach(() => void vi.unstubAllEnvs());

  test('replaces the default timeout, and not one that is given', () => {
    vi.stubEnv('TENURE_BRIDGE_TIMEOUT', '200');
    using hasty = openLab();
    using patient = openLab({ timeout: 30_000 });
    expect(thrownBy(() => hasty.api.later(1e6)).message).toMatch(/200 ms.*TENURE_BRIDGE_TIMEOUT/);
    expect(patient.api.later(300, 'value')).toBe('value');
  });

  test.for(['5s', '-1', 'NaN'])('is refused if it is %s', (text) => {
    vi.stubEnv('TENURE_BRIDGE_TIMEOUT', text);
    expect(thrownBy(openLab)).toMatchObject({
      code: 'TENURE_INVALID_ARGUMENT',
      message: expect.stringMatching(/^TENURE_BRIDGE_TIMEOUT must be/),
    });
  });

  test.for(['', 'Infinity'])('can be %j', (text) => {
    vi.stubEnv('TENURE_BRIDGE_TIMEOUT', text);
    using bridge = openLab();
    expect(bridge.api.later(20, 'value')).toBe('value');
  });
});

test('a TimeoutError says whether the call had started', () => {
  using bridge = openLab({ timeout: 300 });
  using unloaded = new Bridge('data:text/javascript,for (;;);', { startTimeout: 300 });
  const { echo, spin, spinSoon } = bridge.api;
  const errors = [thrownBy(spin), thrownBy(() => unloaded.api.any)];
  const flag = new Int32Array(new SharedArrayBuffer(4));
  spinSoon(flag);
  Atomics.wait(flag, 0, 0);
  errors.push(thrownBy(echo));
  expect(errors).toEqual(Array(3).fill(expect.any(TimeoutError)));
  expect(errors.map(({ started }) => started)).toEqual([true, false, false]);
});

test('two copies of the library both release at exit, behind its handlers', async () => {
  const source = `${PRELUDE}
    const other = await import(import.meta.resolve('tenure/sync') + '?copy');
    const open = "({ [Symbol.dispose]: () => console.log('released') })";
    for (const type of [Bridge, other.Bridge]) new type(LAB).api.evaluate(open);
    process.on('exit', () => console.log('handler'));`;
  expect(await runScript(source)).toMatchObject({
    code: 0,
    stdout: 'handler\nreleased\nreleased\n',
  });
});

test('an exit handler that also insists on being last causes no endless race', async () => {
  const source = `${PRELUDE}
    const last = () => console.log('exit');
    const moveLast = () => process.off('exit', last).on('exit', last);
    process.on('newListener', (event, added) => {
      if (event === 'exit' && added !== last) queueMicrotask(moveLast);
    });
    new Bridge(LAB).api.echo();`;
  expect(await runScript(source)).toMatchObject({ code: 0, stdout: 'exit\n' });
});
