import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Host } from 'tenure';
import { runMain } from 'tenure/node';
import { describe, expect, test } from 'vitest';
import { startScript, tempFolder } from '../support/process.js';
import { thrownBy } from '../support/steer.js';

/** Runs a host of one service. It prints "ready" when it runs, and "closed" in its last cleanup. */
function startMain({ before = '', start = '', hostOptions = '', options = '', after = '', flags }) {
  return startScript(
    `
    import { once } from 'node:events';
    import { appendFileSync } from 'node:fs';
    import { Host, service, sleep } from 'tenure';
    import { runMain } from 'tenure/node';
    const hang = () => new Promise(() => setInterval(() => {}, 1000));
    ${before}
    const main = service({
      name: 'main',
      start(scope) {
        scope.onExit(({ ok }) => console.log('closed', ok));
        ${start}
      },
      run: () => console.log('ready'),
    });
    const host = new Host([main], { name: 'app', ${hostOptions} });
    await runMain(host, { ${options} });
    ${after}`,
    flags,
  );
}

async function signalled(signal, script) {
  const running = startMain(script);
  await running.printed(/ready/);
  running.child.kill(signal);
  return running;
}

const CLEAN = { code: 0, stderr: '', stdout: expect.stringContaining('closed true') };

describe('signals', () => {
  test.for([
    ['SIGHUP', 'by default', {}],
    ['SIGUSR2', 'when it is chosen', { options: "signals: ['SIGBREAK', 'SIGUSR2']" }],
    [
      'SIGHUP',
      'when it is chosen, whoever else listens',
      { options: "signals: ['SIGHUP']", before: "process.on('SIGHUP', () => {});" },
    ],
    ['SIGHUP', 'beside another runMain', { before: 'void runMain(new Host([]));' }],
    [
      'SIGHUP',
      'beside the passive listener of signal-exit',
      {
        before: `globalThis[Symbol.for('signal-exit emitter')] = { count: 1 };
          process.on('SIGHUP', () => {});`,
      },
    ],
  ])('%s stops the host %s', async ([signal, , script]) => {
    expect(await (await signalled(signal, script)).ended).toMatchObject(CLEAN);
  });

  test.for([
    ['before', 'on'],
    ['before', 'once'],
    ['start', 'on'],
  ])("SIGHUP is left to the program's own listener (%s, %s)", async ([where, method]) => {
    const { child, printed, ended } = await signalled('SIGHUP', {
      [where]: `process.${method}('SIGHUP', () => setImmediate(() => console.log('host', host.state)));`,
    });
    expect((await printed(/host (\w+)/))[1]).toBe('running');
    child.kill('SIGTERM');
    expect(await ended).toMatchObject(CLEAN);
  });

  test('a signal that is not chosen keeps its usual effect', async () => {
    const { ended } = await signalled('SIGTERM', { options: 'signals: []' });
    expect((await ended).signal).toBe('SIGTERM');
  });

  test('a duplicate that comes after a quick stop spares the code after runMain', async () => {
    const { ended } = await signalled('SIGINT', {
      after: "process.kill(process.pid, 'SIGINT'); await sleep(50); console.log('went on');",
    });
    expect(await ended).toMatchObject({ code: 0, stdout: expect.stringContaining('went on') });
  });

  test('after that second, the signal has its usual effect again', async () => {
    const { ended } = await signalled('SIGINT', {
      after: "await sleep(1100); process.kill(process.pid, 'SIGINT'); await hang();",
    });
    expect((await ended).signal).toBe('SIGINT');
  });

  test.for([
    [/^signals must be an array/, 'SIGTERM'],
    [/^signals\[1\] must be the name of a signal.*"TERM"/, ['SIGINT', 'TERM']],
    [/^signals\[0\] must be the name of a signal that a process can catch/, ['SIGKILL']],
  ])('refuses bad input: %s', ([message, signals]) => {
    expect(thrownBy(() => runMain(new Host([]), { signals })).message).toMatch(message);
  });
});

describe('the exit code', () => {
  const STOP_SOON = 'setImmediate(() => host.stop());';
  test.for([
    ['a start fails', { start: "throw new Error('boom');" }],
    ['an error goes uncaught', { start: "setImmediate(() => { throw new Error('boom'); });" }],
    [
      'a stop overruns',
      { start: `scope.defer(hang); ${STOP_SOON}`, hostOptions: 'stopTimeout: 10' },
    ],
    ['the exit is forced', { start: `scope.defer(hang); ${STOP_SOON}`, options: 'forceAfter: 10' }],
    ['the stop is clean', { start: STOP_SOON }],
  ])("stays the program's own when %s", async ([, script]) => {
    expect((await startMain({ before: 'process.exitCode = 78;', ...script }).ended).code).toBe(78);
  });

  test('does not stay 0 when a start fails', async () => {
    const script = { before: 'process.exitCode = 0;', start: "throw new Error('boom');" };
    expect((await startMain(script).ended).code).toBe(1);
  });
});

describe('uncaught errors', () => {
  test.for([
    ['exceptions', 'throw new Error(name)', []],
    ['rejections', 'Promise.reject(new Error(name))', []],
    ['strict rejections', 'Promise.reject(new Error(name))', ['--unhandled-rejections=strict']],
  ])('%s reach onError and stderr once each, also during the stop', async ([, crash, flags]) => {
    const { code, stdout, stderr } = await startMain({
      flags,
      before: `const crash = (name) => setImmediate(() => { ${crash}; });`,
      start: "crash('first'); scope.defer(() => (crash('second'), sleep(20)));",
      hostOptions: "onError: (error, { path }) => console.log('heard', path, error.message)",
    }).ended;
    expect(stdout.match(/heard.*/g)).toEqual(['heard app first', 'heard app second']);
    expect(stderr.match(/Error: \w+/g).toSorted()).toEqual(['Error: first', 'Error: second']);
    expect(code).toBe(1);
  });

  test('an onError that leaves one of its own does not starve the cleanups', async () => {
    const { code, stdout } = await startMain({
      start: "scope.defer(() => sleep(10)); setImmediate(() => { throw new Error('boom'); });",
      hostOptions: "onError: () => void Promise.reject(new Error('again'))",
    }).ended;
    expect([code, stdout]).toEqual([1, expect.stringContaining('closed false')]);
  });
});

describe('stdio', () => {
  /** Each cleanup logs to both streams, and leaves a mark in a file. */
  async function withoutReader(start, act) {
    const file = join(tempFolder({ marks: '' }), 'marks');
    const { child, printed, ended } = startMain({
      before: `const mark = (text) => appendFileSync(${JSON.stringify(file)}, text + ' ');
        const chatter = async () => { console.log('out'); console.error('err'); await sleep(5); };`,
      start: `scope.onExit(({ ok }) => mark(ok));
        for (const name of ['b', 'a']) scope.defer(async () => { await chatter(); await chatter(); mark(name); });
        ${start}`,
      after: "await chatter(); await chatter(); mark('after');",
    });
    await printed(/ready/);
    await Promise.all(
      [child.stdout, child.stderr].map((stream) => once(stream.destroy(), 'close')),
    );
    act(child);
    return [(await ended).code, readFileSync(file, 'utf8')];
  }

  test('a stop whose reader has gone runs every cleanup, commits, and exits 0', async () => {
    expect(await withoutReader('', (child) => child.kill())).toEqual([0, 'a b true after ']);
  });

  test('a failure that cannot be printed still runs every cleanup, and exits 1', async () => {
    const start = "process.on('SIGUSR2', () => { throw new Error('boom'); });";
    expect(await withoutReader(start, (child) => child.kill('SIGUSR2'))).toEqual([
      1,
      'a b false after ',
    ]);
  });

  test('a running program whose reader has gone is stopped', async () => {
    const start = 'scope.forget(async () => { while (!scope.signal.aborted) await chatter(); });';
    expect(await withoutReader(start, () => {})).toEqual([1, 'a b false after ']);
  });

  test("a broken stream is left to the program's own listener", async () => {
    const start = `for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
      process.on('SIGUSR2', async () => { await chatter(); await chatter(); mark(host.state); void host.stop(); });`;
    expect(await withoutReader(start, (child) => child.kill('SIGUSR2'))).toEqual([
      0,
      'running a b true after ',
    ]);
  });

  async function behind(script) {
    const running = startMain({
      ...script,
      before: `process.on('SIGTERM', () => { console.error('x'.repeat(2e6)); console.log('flooded'); });`,
    });
    running.child.stderr.pause();
    await running.printed(/ready/);
    running.child.kill();
    await running.printed(/flooded/);
    return running;
  }

  test.for([
    [
      'a forced exit',
      { start: 'scope.defer(hang);', options: 'forceAfter: 10' },
      'still waits for app/main/hang',
      300,
    ],
    [
      'the exit after an overrun',
      { start: 'scope.defer(hang);', hostOptions: 'stopTimeout: 10' },
      'hang did not finish',
      1300,
    ],
    [
      "the program's own exit",
      { start: "scope.defer(() => { throw new Error('boom'); });", after: 'process.exit();' },
      'Error: boom',
      300,
    ],
  ])('the last message reaches a slow reader before %s', async ([, script, message, lag]) => {
    const { child, ended } = await behind(script);
    await delay(lag);
    child.stderr.resume();
    const { code, stderr } = await ended;
    expect([code, stderr.slice(2e6)]).toEqual([1, expect.stringContaining(message)]);
  });

  test('a reader that never reads does not prevent a forced exit', async () => {
    const { child } = await behind({ start: 'scope.defer(hang);', options: 'forceAfter: 10' });
    expect(await once(child, 'exit')).toEqual([1, null]);
  });
});
