import { once } from 'node:events';
import { fstatSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import fc from 'fast-check';
import { DeadlockError, TimeoutError } from 'tenure';
import { Bridge, BridgeError } from 'tenure/sync';
import { describe, expect, test, vi } from 'vitest';
import { tempFolder, writeFiles } from '../support/process.js';
import { thrownBy } from '../support/steer.js';
import { journal, openLab } from './support.js';

describe('a module that fails to load', () => {
  test.for([
    ['does not parse', 'export const = ;', { name: 'SyntaxError' }],
    ['imports a missing package', "import 'no-such-package';", { code: 'ERR_MODULE_NOT_FOUND' }],
    ['throws', "throw Object.assign(new Error('top'), { code: 'E_TOP' });", { code: 'E_TOP' }],
    ['awaits for ever', 'await new Promise(() => {});', { code: 'TENURE_DEADLOCK' }],
  ])('because it %s gives that error, and is loaded afresh next time', ([, source, expected]) => {
    const folder = tempFolder({ 'module.mjs': source });
    using bridge = new Bridge(join(folder, 'module.mjs'), { startTimeout: Infinity });
    expect(thrownBy(() => bridge.api.answer())).toMatchObject(expected);
    writeFiles(folder, { 'module.mjs': 'export const answer = () => 42;' });
    expect(bridge.api.answer()).toBe(42);
  });

  test('is bounded by startTimeout, and not by timeout', () => {
    const slow =
      'data:text/javascript,await new Promise((r) => setTimeout(r, 3000)); export const answer = () => 42;';
    using patient = new Bridge(slow, { timeout: 1000 });
    expect(patient.api.answer()).toBe(42);
    using hasty = new Bridge(slow, { startTimeout: 100 });
    expect(thrownBy(() => hasty.api.answer()).message).toMatch(
      /"answer" had not started.*did not load within 100 ms/,
    );
  });

  test('because it calls a bridge to itself is stopped', () => {
    const source = `import { Bridge } from ${JSON.stringify(import.meta.resolve('tenure/sync'))};
      export const answer = () => 42; new Bridge(import.meta.url).api.answer();`;
    using bridge = new Bridge(join(tempFolder({ 'self.mjs': source }), 'self.mjs'));
    expect(thrownBy(() => bridge.api.answer()).message).toMatch(/starts workers without end/);
  });
});

describe('a death', () => {
  test.for([
    ['an uncaught error', 'crash', { name: 'RangeError', message: 'uncaught' }, 'open;'],
    ['process.exit', 'exit', { exitCode: 3 }, ''],
    ['the heap limit', 'hog', { code: 'ERR_WORKER_OUT_OF_MEMORY' }, ''],
  ])(
    'by %s is told with its cause, and the next call has a new worker',
    ([, name, cause, releases]) => {
      const { file, released } = journal();
      using bridge = openLab({ timeout: Infinity, resourceLimits: { maxOldGenerationSizeMb: 32 } });
      const first = bridge.api.thread();
      using handle = bridge.api.open('open', file);
      const error = thrownBy(() => bridge.api[name](3));
      expect(error).toBeInstanceOf(BridgeError);
      expect(error).toMatchObject({
        code: 'TENURE_WORKER_DIED',
        cause,
        message: expect.stringContaining(`during "${name}"`),
      });
      expect(bridge.api.thread()).not.toBe(first);
      expect(released()).toBe(releases);
      expect(thrownBy(() => handle.count)).toMatchObject({ code: 'TENURE_CLOSED', cause: error });
    },
  );

  describe.for(['exit', 'throw'])('while idle, by %s,', (action) => {
    function openAndKill() {
      const bridge = openLab();
      const flag = new Int32Array(new SharedArrayBuffer(4));
      bridge.api.onFlag(flag, action);
      Atomics.store(flag, 0, 1);
      Atomics.wait(flag, 0, 1);
      return bridge;
    }

    test('is told to the next call', () => {
      using bridge = openAndKill();
      expect(thrownBy(() => bridge.api.echo(1)).message).toMatch(/^The worker died before "echo"/);
      expect(bridge.api.echo(1)).toBe(1);
    });

    test('is told to the disposal if no call comes', () => {
      expect(thrownBy(() => openAndKill()[Symbol.dispose]()).code).toBe('TENURE_WORKER_DIED');
    });
  });

  test('by a task of a resource is told with the error of that task', () => {
    const source = `export const resource = (scope) => void scope.spawn(() =>
      new Promise((_, reject) => (globalThis.fail = reject)));
      export const fail = () => new Promise(() => globalThis.fail(new RangeError('task')));`;
    using bridge = new Bridge(`data:text/javascript,${encodeURIComponent(source)}`);
    bridge.acquire('resource');
    expect(thrownBy(bridge.api.fail).cause).toEqual(new RangeError('task'));
  });

  test('is told with its exit code, whatever has become of the listeners', () => {
    using bridge = openLab();
    const source = "process.removeAllListeners('exit'); process.exit(3)";
    expect(thrownBy(() => bridge.api.evaluate(source)).cause.exitCode).toBe(3);
  });

  test('by a heap too small to start in is not left to the deadline', () => {
    using bridge = openLab({
      startTimeout: 20_000,
      resourceLimits: { maxOldGenerationSizeMb: 1 },
    });
    expect(thrownBy(() => bridge.api.hog()).cause.code).toBe('ERR_WORKER_OUT_OF_MEMORY');
  });

  test('while idle is told at once, also if another worker has started since', () => {
    using first = openLab({ timeout: 5000 });
    const descriptor = first.api.evaluate(
      "process.getBuiltinModule('fs').openSync(process.execPath)",
    );
    first.api.exitAfterReply();
    const isOpen = () => {
      try {
        return Boolean(fstatSync(descriptor));
      } catch {
        return false;
      }
    };
    while (isOpen());
    using second = openLab();
    second.api.echo();
    expect(thrownBy(() => first.api.echo()).code).toBe('TENURE_WORKER_DIED');
  });

  test('does not lose a reply sent just before it', () => {
    const bridge = openLab();
    expect(bridge.api.exitAfterReply(new Date(5))).toEqual(new Date(5));
    expect(thrownBy(() => bridge.api.later(1e6)).cause.exitCode).toBe(9);
    bridge[Symbol.dispose]();
  });
});

test('a promise that nothing can settle is a deadlock, with no deadline needed', () => {
  using bridge = openLab({ timeout: Infinity });
  const worker = bridge.api.thread();
  for (let round = 0; round < 2; round++)
    expect(thrownBy(bridge.api.never)).toBeInstanceOf(DeadlockError);
  expect(bridge.api.thread()).toBe(worker);
});

describe('a timeout', () => {
  test('ends a busy loop, also under fake timers', () => {
    vi.useFakeTimers();
    using bridge = openLab({ timeout: 300 });
    const error = thrownBy(bridge.api.spin);
    expect(error).toBeInstanceOf(TimeoutError);
    expect(error.message).toMatch(
      /^"spin" did not return within 300 ms\. It had started.*busy loop/,
    );
    expect(bridge.api.echo(1)).toBe(1);
  });

  test("ends a request to the caller's own server, and releases the handles", async () => {
    const { file, released } = journal();
    const server = createServer((_, response) => response.end()).listen(0, '127.0.0.1');
    await once(server, 'listening');
    using bridge = openLab({ timeout: 1000 });
    bridge.api.open('open', file);
    expect(
      thrownBy(() => bridge.api.request(`http://127.0.0.1:${server.address().port}`)).message,
    ).toMatch(/own server/);
    expect([bridge.api.echo(1), released()]).toEqual([1, 'open;']);
    server.close();
  });

  test('ends a loop that floods its parent with messages', () => {
    using bridge = openLab({ timeout: 200 });
    const source = "for (;;) process.getBuiltinModule('worker_threads').parentPort.postMessage(1)";
    expect(thrownBy(() => bridge.api.evaluate(source)).code).toBe('TENURE_TIMEOUT');
  });

  test('says when the call had not started', () => {
    using bridge = openLab({ timeout: 300 });
    const flag = new Int32Array(new SharedArrayBuffer(4));
    const { echo, spinSoon } = bridge.api;
    spinSoon(flag);
    Atomics.wait(flag, 0, 0);
    expect(thrownBy(echo).message).toMatch(/It had not started/);
  });

  test('of an unresponsive worker bounds the disposal too', () => {
    const bridge = openLab({ timeout: 300 });
    const flag = new Int32Array(new SharedArrayBuffer(4));
    bridge.api.spinSoon(flag);
    Atomics.wait(flag, 0, 0);
    expect(thrownBy(() => bridge[Symbol.dispose]()).message).toMatch(/did not respond/);
  });

  test('leaves no stale reply for the short calls after it', () => {
    using bridge = openLab({ timeout: 300 });
    expect(thrownBy(() => bridge.api.later(600, 'stale')).code).toBe('TENURE_TIMEOUT');
    for (let call = 0; call < 50; call++) expect(bridge.api.later(3, call)).toBe(call);
  });
});

test('a disposal waits until the thread has finished its native work, and closed its files', () => {
  const file = join(tempFolder({ held: '' }), 'held');
  const bridge = openLab();
  const descriptor = bridge.api.passTo(
    `(file) => {
    process.getBuiltinModule('crypto').pbkdf2('a', 'b', 1e6, 32, 'sha256', () => {});
    return process.getBuiltinModule('fs').openSync(file);
  }`,
    file,
  );
  bridge[Symbol.dispose]();
  expect(thrownBy(() => fstatSync(descriptor)).code).toBe('EBADF');
});

test('a synchronous cleanup may outlast the timeout by as much again', () => {
  using bridge = openLab({ timeout: 2000 });
  const source = `({ [Symbol.dispose]: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2300) })`;
  expect(() => bridge.api.evaluate(source)[Symbol.dispose]()).not.toThrow();
});

test('a stray wake-up changes nothing', () => {
  using bridge = openLab();
  expect(bridge.api.wakeEveryone('value')).toBe('value');
});

test(
  'no reply reaches the wrong call, in any mix of calls, callbacks, timeouts and deaths',
  { tags: 'slow' },
  () => {
    const weighted = (weight, ...names) => ({ weight, arbitrary: fc.constantFrom(...names) });
    const kinds = fc.oneof(
      weighted(200, 'small', 'large', 'slow', 'callback', 'nested', 'throws', 'deadlock'),
      weighted(1, 'timeout', 'race', 'exit', 'crash', 'exitAfterReply'),
    );
    using bridge = openLab({ timeout: 250 });
    const { api } = bridge;
    const calls = {
      small: (id) => api.echo(id),
      large: (id) => api.echo([id, new Date()])[0],
      slow: (id) => api.later(0, id),
      callback: (id) => api.map([id], (item) => item)[0],
      nested: (id) => api.awaitAll([-id, id], (item) => api.later(0, item))[1],
      throws: (id) => api.raise(String(id)),
      deadlock: () => api.never(),
      timeout: (id) => api.later(300, id),
      race: (id) => api.later(249, id),
      exit: () => api.awaitAll([0], api.exit),
      crash: () => api.crash(),
      exitAfterReply: (id) => api.exitAfterReply(id),
    };
    const faults = [];
    for (const [id, kind] of fc.sample(kinds, { seed: 6, numRuns: 3000 }).entries()) {
      let answer;
      try {
        answer = calls[kind](id);
      } catch (error) {
        answer = error;
      }
      if (answer?.code === 'TENURE_DEADLOCK') expect(kind).toBe('deadlock');
      if (answer instanceof Error) faults.push(answer.code);
      else expect(answer).toBe(id);
    }
    expect(new Set(faults)).toEqual(
      new Set(['TENURE_DEADLOCK', 'TENURE_TIMEOUT', 'TENURE_WORKER_DIED']),
    );
    expect(faults.filter((code) => code !== 'TENURE_DEADLOCK').length).toBeLessThan(40);
  },
);

test.for([
  [/import\.meta\.resolve/, ['./module.js']],
  [/import\.meta\.resolve/, ['prettier']],
  [/import\.meta\.resolve/, [new URL('http://127.0.0.1/module.js')]],
  [/^timeout must be a number/, ['node:fs', { timeout: '5s' }]],
  [/^stackSizeMb must be a number/, ['node:fs', { resourceLimits: { stackSizeMb: -1 } }]],
])('refuses bad input: %s %j', ([message, args]) => {
  expect(thrownBy(() => new Bridge(...args))).toMatchObject({
    code: 'TENURE_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
});

test('a floating rejection is told even if the disposal follows at once', () => {
  const bridge = openLab();
  bridge.api.float();
  expect(thrownBy(() => bridge[Symbol.dispose]()).message).toMatch(/floating/);
});
