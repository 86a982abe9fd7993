import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT } from '../test/support/process.js';
import { bundleTests, PASSED } from './portable.js';
import { NODES, passed, projectWith } from './projects.js';

const JEST = 'node_modules/jest/bin/jest.js';

const page = readFileSync(join(ROOT, 'docs/testing.md'), 'utf8');
const documented = Object.fromEntries(
  Array.from(page.matchAll(/^```js\n\/\/ (\S+)\n([^]*?)^```/gm), ([, name, code]) => [name, code]),
);

const ENTRIES = {
  'work/common.js': 'exports.twice = async (n) => n * 2;',
  'work/module.mjs': `export const echo = async (value) => value;
    export const apply = async (callback) => callback(20) + 1;
    export const fail = async () => { throw new RangeError('too far'); };
    export const hang = () => new Promise(() => {});
    let open = 0;
    export const countOpen = () => open;
    export function door(scope) { open++; scope.defer(() => open--); return { knock: async () => 'who?' }; }`,
  'nested/entries.test.js': `const { createServer } = require('node:http');
    const { pathToFileURL } = require('node:url');
    const { DeadlockError, Host, Scope, service, sleep } = require('tenure');
    const { listen } = require('tenure/node');
    const { Bridge } = require('tenure/sync');
    const path = require.resolve('../work/module.mjs');
    const bridgeTest = (title, module, body) =>
      test(title, () => Scope.run((scope) => body(scope.use(new Bridge(module)), scope)), 60000);

    bridgeTest('CommonJS', require.resolve('../work/common.js'), ({ api }) => expect(api.twice(2)).toBe(4));
    bridgeTest('a package', require.resolve('semver'), ({ api }) => expect(api.major('3.2.1')).toBe(3));
    bridgeTest('a built-in', 'node:fs/promises', ({ api }) => expect(api.readFile(path, 'utf8')).toMatch('door'));
    bridgeTest('values, callbacks and errors', pathToFileURL(path), ({ api }) => {
      expect(api.echo({ list: [1, { deep: true }] })).toStrictEqual({ list: [1, { deep: true }] });
      expect(api.apply((n) => n * 2)).toBe(41);
      expect(() => api.fail()).toThrow(RangeError);
      expect(() => api.hang()).toThrow(DeadlockError);
    });
    bridgeTest('handles', path, async (bridge) => {
      await Scope.run((scope) => {
        expect([scope.use(bridge.acquire('door')).knock(), bridge.api.countOpen()]).toEqual(['who?', 1]);
      });
      expect(bridge.api.countOpen()).toBe(0);
    });
    bridgeTest('fake timers', path, async ({ api }, scope) => {
      jest.useFakeTimers();
      const task = scope.spawn(async ({ signal }) => (await sleep(3600000, { signal }), api.echo('woke')));
      await jest.advanceTimersByTimeAsync(3600000);
      expect(await task).toBe('woke');
      jest.useRealTimers();
    });
    test('a relative path', () => {
      expect(() => new Bridge('../work/module.mjs').api.echo(1)).toThrow(/relative path/);
    });
    test('a server', async () => {
      const server = createServer((_, response) => response.end('hello'));
      const host = new Host([service({ name: 'api', start: listen(server, { port: 0, host: '127.0.0.1' }) })]);
      await host.start();
      expect(await (await fetch('http://127.0.0.1:' + server.address().port)).text()).toBe('hello');
      await host.stop();
      expect(server.listening).toBe(false);
    });`,
};

describe.for([
  ['30.5.2', Object.keys(NODES)],
  ['29.7.0', ['20', '24']],
])('Jest %s with no configuration', ([version, nodes]) => {
  const run = projectWith([`jest@${version}`, 'semver@7']);

  test.for(nodes)('runs every CommonJS entry on Node %s', (node) => {
    expect(run(node, [JEST, 'entries'], ENTRIES)).toMatchObject(passed(8));
  });

  test.for(nodes)('passes the tests in the docs on Node %s', (node) => {
    expect(run(node, [JEST, 'receipts'], documented)).toMatchObject(passed(2));
  });

  test("the docs' hooks fail the test that is at fault, and release after a timeout", () => {
    const [hooks] = documented['receipts.test.js'].split(/^test\(/m);
    const source = `${hooks}
      const never = () => new Promise(() => {});
      const fail = (message) => async () => { throw new Error(message); };
      let isReleased = false;
      test('forget', () => { scope.forget(fail('lost letter')); return scope.idle(); });
      test('cleanup', () => { scope.defer(fail('jammed door')); });
      test('stuck', () => { jest.useFakeTimers(); scope.forget(never, { name: 'sleeper' }); });
      test('timeout', () => { scope.defer(() => (isReleased = true)); return never(); }, 10);
      test('afterwards', () => expect(isReleased).toBe(true));`;
    const { output } = run(24, [JEST, 'faults'], { 'faults.test.js': source });
    expect(output).toMatch(
      /● forget.*lost letter.*● cleanup.*jammed door.*● stuck.*sleeper did not finish.*● timeout.*4 failed, 1 passed/s,
    );
  });

  // They name Symbol.asyncDispose themselves, which Jest 29 does not supply on Node 20.
  test.for(version.startsWith('29.') ? ['24'] : ['20', '24'])(
    'passes the portable tests on Node %s',
    async (node) => {
      const options = { format: 'cjs', platform: 'node', external: ['tenure'], write: false };
      const { outputFiles } = await bundleTests('globalThis.report', options);
      const { output } = run(node, [JEST, 'portable'], {
        // Vitest's matchers keep their state under the same global key as Jest's.
        'bundle.cjs': outputFiles[0].text.replaceAll('jest-matchers-object', 'harness'),
        'portable.test.js': `test('all', async () => {
        const results = await new Promise((resolve) => {
          globalThis.report = resolve;
          require('./bundle.cjs');
        });
        process.stdout.write('results ' + JSON.stringify(results) + '\\n');
      }, 200000);`,
      });
      expect(JSON.parse(/^results (.*)/m.exec(output)?.[1] ?? JSON.stringify(output))).toEqual(
        PASSED,
      );
    },
  );

  test('runs ES module tests with --experimental-vm-modules', () => {
    const source = `import { Scope } from 'tenure';
      import { Bridge } from 'tenure/sync';
      test('runs', () => Scope.run((scope) => {
        expect(scope.use(new Bridge(new URL('./work/common.js', import.meta.url))).api.twice(2)).toBe(4);
      }));`;
    const args = ['--experimental-vm-modules', JEST, '--testMatch', '**/module.test.mjs'];
    expect(run(24, args, { ...ENTRIES, 'module.test.mjs': source })).toMatchObject(passed(1));
  });
});
