// In a vm context, Node 20 and 22 have no dispose symbols, and each tool makes up for that its own way.

import { transformSync } from 'esbuild';
import { describe, expect, test } from 'vitest';
import { passed, projectWith } from './projects.js';

const CORE = `import { AsyncLazy, Host, Scope, service } from 'tenure';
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
    const files = { 'using.test.js': lower(CORE, 'esm') };
    expect(run(node, args, files)).toMatchObject(passed(3));
  });
});

describe('compiled `await using` in Jest', () => {
  const jest = ['jest@30.5.2', 'jest-environment-jsdom@30.5.2', '@types/jest@30.0.0'];
  const run = projectWith([...jest, 'ts-jest@29.4.15', 'typescript@5.9']);
  const JEST = 'node_modules/jest/bin/jest.js';

  describe.for([20, 22, 24])('on Node %s', (node) => {
    test('releases, compiled by esbuild', () => {
      const files = { 'esbuild.test.js': lower(CORE, 'cjs') };
      expect(run(node, [JEST, 'esbuild'], files)).toMatchObject(passed(3));
    });

    test('releases in jsdom, where Jest supplies no symbols', () => {
      const files = { 'dom.test.js': lower(CORE, 'cjs') };
      expect(run(node, [JEST, 'dom.test', '--env', 'jsdom'], files)).toMatchObject(passed(3));
    });

    test('releases, checked and compiled by ts-jest', () => {
      const compilerOptions = { strict: true, target: 'es2022', module: 'commonjs' };
      const files = {
        'typed.test.ts': CORE,
        'tsconfig.json': JSON.stringify({ compilerOptions }),
      };
      expect(run(node, [JEST, 'typed', '--preset', 'ts-jest'], files)).toMatchObject(passed(3));
    });
  });
});
