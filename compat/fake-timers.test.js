// Fake timers that are already on when the package loads.

import { describe, expect, test } from 'vitest';
import { passed, projectWith, versionOf } from './projects.js';

/** Tests for a runner whose mocks go by this name. Each begins under fake timers. */
const testsFor = (mocks) => `
  const never = () => new Promise(() => {});
  const codeOf = (promise) => promise.catch((error) => error.code);
  beforeEach(() => void ${mocks}.useFakeTimers());

  describe.each(['real', 'fake'])('with %s timers', (kind) => {
    beforeEach(() => void (kind === 'real' && ${mocks}.useRealTimers()));

    test('a cycle is found', async () => {
      const lazies = [1, 0].map((other) => new AsyncLazy(async () => await lazies[other].get()));
      expect(await codeOf(lazies[0].get())).toBe('TENURE_DEADLOCK');
    });

    test('a deadline holds', async () => {
      const run = codeOf(Scope.run(never, { timeout: 20 }));
      if (kind === 'fake') ${mocks}.advanceTimersByTime(20);
      expect(await run).toBe('TENURE_TIMEOUT');
    });

    test('a server is released, with an idle and a silent connection', async () => {
      const server = http.createServer((_, response) => response.end());
      await Scope.run(async (scope) => {
        await scope.acquire(listen(server, { port: 0, host: '127.0.0.1', drainTimeout: 60000 }));
        const [idle] = [1, 2].map(() => net.connect(server.address().port, '127.0.0.1').resume());
        idle.write('GET / HTTP/1.1\\r\\nHost: test\\r\\n\\r\\n');
        await new Promise((resolve) => idle.once('data', resolve));
      });
      expect(server.listening).toBe(false);
    });

    test('a bridge answers', () => Scope.run((scope) => {
      expect(scope.use(new Bridge('node:timers/promises')).api.setTimeout(1, 'late')).toBe('late');
    }), 60000);
  });

  test('the deadline of a close holds once the timers are real', async () => {
    ${mocks}.useRealTimers();
    const scope = new Scope({ closeTimeout: 20 });
    scope.defer(never);
    expect(await codeOf(scope.disposeAsync())).toBe('TENURE_TIMEOUT');
  });`;

describe.for(['30.5.2', '29.7.0'])('Jest %s with fakeTimers.enableGlobally', (version) => {
  const run = projectWith([`jest@${version}`]);
  const source = `const http = require('node:http');
    const net = require('node:net');
    const { AsyncLazy, Scope } = require('tenure');
    const { listen } = require('tenure/node');
    const { Bridge } = require('tenure/sync');
    ${testsFor('jest')}`;

  test.for([
    ['20', false, false],
    ['24', false, false],
    ['24', true, false],
    // A legacy fake is a mock, which does nothing once it has been reset.
    ['24', true, true],
  ])('on Node %s, legacy: %s, resetMocks: %s', ([node, legacyFakeTimers, resetMocks]) => {
    const files = {
      'timers.test.js': source,
      'jest.config.json': JSON.stringify({
        fakeTimers: { enableGlobally: true, legacyFakeTimers },
        resetMocks,
      }),
    };
    expect(run(node, ['node_modules/jest/bin/jest.js'], files)).toMatchObject(passed(9));
  });
});

describe.for([versionOf('vitest'), 'vitest@4.1'])(
  '%s with fake timers in a set-up file',
  (vitest) => {
    const run = projectWith([vitest], { type: 'module' });
    const source = `import http from 'node:http';
    import net from 'node:net';
    import { AsyncLazy, Scope } from 'tenure';
    import { listen } from 'tenure/node';
    import { Bridge } from 'tenure/sync';
    import { test } from 'tenure/vitest';
    import { beforeEach, describe, expect, vi } from 'vitest';
    ${testsFor('vi')}`;
    const ALL = `setTimeout clearTimeout setInterval clearInterval setImmediate clearImmediate
    Date performance hrtime nextTick queueMicrotask`.split(/\s+/);

    test.for([
      ['the usual ones', {}, 9],
      // Node's own server cannot listen while `nextTick` is fake.
      [
        'all of them',
        {
          fakeTimers: { toFake: ALL },
          pool: 'threads',
          testNamePattern: '^(?!with fake.*a server)',
        },
        8,
      ],
    ])('%s', ([, options, count]) => {
      const config = { test: { setupFiles: 'set-up.js', ...options } };
      const files = {
        'timers.test.js': source,
        'set-up.js': "import { vi } from 'vitest'; vi.useFakeTimers();",
        'vitest.config.js': `export default ${JSON.stringify(config)};`,
      };
      expect(run(24, ['node_modules/vitest/vitest.mjs', 'run'], files)).toMatchObject(
        passed(count),
      );
    });
  },
);
