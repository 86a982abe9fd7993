// In a vm context, Node 20 and 22 have no dispose symbols, and each tool makes up for that its own way.

import { transformSync } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { passed, projectWith } from './projects.js';

const CORE = `import { AsyncLazy, Host, Scope, service, sleep } from 'tenure';
  let log: string[];
  beforeEach(() => void (log = []));
  const resource = (scope: Scope) => void scope.defer(() => log.push('released'));
  const releases = (title: string, body: () => Promise<void>) =>
    test(title, async () => {
      await body();
      expect(log).toEqual(['released']);
    });

  releases('a scope', async () => {
    await using scope = new Scope();
    await scope.acquire(resource);
  });
  releases('a lazy', async () => {
    await using lazy = new AsyncLazy(resource);
    await lazy.get();
  });
  releases('a host', async () => {
    await using host = new Host([service({ name: 'only', start: resource })]);
    await host.start();
  });
  releases('a task', async () => {
    await using _task = new Scope().spawn((scope) => {
      resource(scope);
      return sleep(Infinity, { signal: scope.signal });
    });
  });
  for (const name of ['asyncDispose', 'dispose'] as const) {
    releases('an object with the ' + name + ' that compiled code looks for', async () => {
      await using scope = new Scope();
      const key = Symbol[name] ?? Symbol.for('Symbol.' + name);
      scope.use({ [key]: () => void log.push('released') } as unknown as Disposable);
    });
  }`;

const BRIDGE = `import { Bridge } from 'tenure/sync';
  type Module = { door(): { size: number }; countOpen(): number };
  const source = 'let open = 0; export const countOpen = () => open;' +
    'export function door(scope) { open++; scope.defer(() => open--); return { size: 1 }; }';
  test('a bridge and a handle', () => {
    const bridge = new Bridge<Module>('data:text/javascript,' + source);
    {
      using _bridge = bridge;
      {
        using _door = bridge.acquire('door');
        expect(bridge.api.countOpen()).toBe(1);
      }
      expect(bridge.api.countOpen()).toBe(0);
    }
    expect(() => bridge.api.countOpen()).toThrow('disposed');
  });`;

const lower = (source, format) =>
  transformSync(source, { loader: 'ts', target: 'es2022', format }).code;

describe("compiled `await using` in vitest's vm pools", () => {
  const run = projectWith(['vitest@4.1'], { type: 'module' });

  test.for([
    [20, 'vmThreads'],
    [20, 'vmForks'],
    [22, 'vmThreads'],
    [24, 'vmThreads'],
  ])('releases on Node %s in %s', ([node, pool]) => {
    const args = ['node_modules/vitest/vitest.mjs', 'run', '--globals', '--pool', pool];
    const files = { 'using.test.js': lower(CORE + BRIDGE, 'esm') };
    expect(run(node, args, files)).toMatchObject(passed(7));
  });
});

describe('compiled `await using` in Jest', () => {
  const jest = ['jest@30.5.2', 'jest-environment-jsdom@30.5.2', '@types/jest@30.0.0'];
  const run = projectWith([...jest, 'ts-jest@29.4.15', 'typescript@5.9']);
  const JEST = 'node_modules/jest/bin/jest.js';

  describe.for([20, 22, 24])('on Node %s', (node) => {
    test('releases, compiled by esbuild', () => {
      const files = { 'esbuild.test.js': lower(CORE + BRIDGE, 'cjs') };
      expect(run(node, [JEST, 'esbuild'], files)).toMatchObject(passed(7));
    });

    test('releases in jsdom, where Jest supplies no symbols', () => {
      const files = { 'dom.test.js': lower(CORE + BRIDGE, 'cjs') };
      expect(run(node, [JEST, 'dom.test', '--env', 'jsdom'], files)).toMatchObject(passed(7));
    });

    test('releases, checked and compiled by ts-jest', () => {
      const compilerOptions = { strict: true, target: 'es2022', module: 'commonjs' };
      const files = {
        'typed.test.ts': CORE + BRIDGE,
        'tsconfig.json': JSON.stringify({ compilerOptions }),
      };
      expect(run(node, [JEST, 'typed', '--preset', 'ts-jest'], files)).toMatchObject(passed(7));
    });
  });
});
