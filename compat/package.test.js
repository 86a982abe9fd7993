import { cpSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { ROOT, startNode, writeFiles } from '../test/support/process.js';
import { install, tarball, versionOf } from './projects.js';

test.for([
  ['the tarball', tarball],
  ['a git URL', `git+${pathToFileURL(ROOT).href}`],
])('%s, installed in an empty folder, runs the tour', async ([, source]) => {
  const cwd = install(source, versionOf('@electric-sql/pglite'));
  cpSync(join(ROOT, 'examples/tour'), cwd, { recursive: true });
  expect(await startNode(['main.ts'], { cwd }).ended).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/answer: 42.*closed the database\n$/s),
  });
});

test.for([
  ['publint', ['--strict']],
  ['attw', ['--profile', 'esm-only', '--no-definitely-typed']],
])('%s finds nothing', async ([tool, flags]) => {
  const { code, stdout } = await startNode([`compat/node_modules/.bin/${tool}`, tarball, ...flags])
    .ended;
  expect({ code, stdout }).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/All good|No problems found|ignoring resolutions/),
  });
});

test('attw finds nothing in any mode for the entries that have a CommonJS build', async () => {
  const flags = ['--no-definitely-typed', '--entrypoints', '.', './node', './sync'];
  expect(await startNode(['compat/node_modules/.bin/attw', tarball, ...flags]).ended).toMatchObject(
    {
      code: 0,
      stdout: expect.stringContaining('No problems found'),
    },
  );
});

describe.for([
  ['5.9', 'compat/node_modules/typescript/bin/tsc'],
  ['7', 'node_modules/typescript/bin/tsc'],
])('TypeScript %s', ([version, tsc]) => {
  async function compile(folder, source, options, others = {}) {
    const compilerOptions = {
      strict: true,
      module: 'nodenext',
      target: 'es2022',
      noEmit: true,
      ...options,
    };
    writeFiles(folder, {
      ...others,
      'main.ts': source,
      'tsconfig.json': JSON.stringify({ compilerOptions, files: ['main.ts'] }),
    });
    expect((await startNode([tsc, '--version']).ended).stdout).toMatch(`Version ${version}.`);
    expect(await startNode([tsc, '-p', folder]).ended).toMatchObject({ code: 0, stdout: '' });
  }
  const bare = { lib: ['es2022'], skipLibCheck: false, types: [] };

  test('compiles with lib es2022, no skipLibCheck, no other types and neither peer', async () => {
    const folder = install(tarball);
    expect(
      ['effect', 'vitest'].filter((peer) => existsSync(join(folder, 'node_modules', peer))),
    ).toEqual([]);
    const source = `import { Scope } from 'tenure';
      import { Bridge } from 'tenure/sync';
      await using scope = new Scope();
      using bridge = new Bridge<{ open(scope: Scope): { size: number } }>('node:fs');
      export const seen: [boolean, number] = [scope.signal.aborted, bridge.acquire('open').size];`;
    await compile(folder, source, bare);
  });

  test("a stream's toReadable() is the ReadableStream of the DOM's types", async () => {
    const source = `import { Scope } from 'tenure';
      export const reader: ReadableStreamDefaultReader<number> = new Scope().stream(() => [1]).toReadable().getReader();
      export const untyped: ReadableStream = new ReadableStream();`;
    await compile(install(tarball), source, { ...bare, lib: ['es2022', 'dom'] });
  });

  test("compiles tenure/node the same way, with Node's types", async () => {
    const source = `import { createServer } from 'node:http';
      import { Host, service } from 'tenure';
      import { listen, runMain } from 'tenure/node';
      await runMain(new Host([service({ name: 'api', start: listen(createServer(), { port: 0 }) })]));`;
    await compile(install(tarball, versionOf('@types/node')), source, bare);
  });

  test.for([
    { module: 'node16' },
    { module: 'nodenext' },
    // TypeScript 7 no longer has the resolution that ignores `exports`.
    ...(version === '7' ? [] : [{ module: 'commonjs', moduleResolution: 'node10' }]),
  ])('compiles a CommonJS project with module $module, and it runs', async (options) => {
    const cwd = install(tarball, versionOf('@types/node'));
    const source = `import { createServer } from 'node:http';
      import { Scope } from 'tenure';
      import { listen } from 'tenure/node';
      import { Bridge } from 'tenure/sync';
      async function main() {
        await using scope = new Scope();
        await scope.acquire(listen(createServer(), { port: 0, host: '127.0.0.1' }));
        using bridge = new Bridge<{ double(n: number): Promise<number> }>(require.resolve('./work.cjs'));
        const answer: number = bridge.api.double(21);
        // @ts-expect-error The types are not any.
        scope.defer(() => console.log(answer, scope.missing));
      }
      void main();`;
    const others = { 'package.json': '{}', 'work.cjs': 'exports.double = async (n) => n * 2;' };
    await compile(cwd, source, { ...bare, types: ['node'], noEmit: false, ...options }, others);
    for (const flags of [[], ['--no-experimental-require-module']]) {
      const result = await startNode([...flags, 'main.js'], { cwd }).ended;
      expect(result).toMatchObject({ code: 0, stdout: '42 undefined\n' });
    }
  });

  test('a Scope is one type in CommonJS and ES modules, and declarations can name it', async () => {
    const folder = install(tarball);
    const source = `import { open } from './library.cjs';
      import { close } from './close.js';
      export const scope = open();
      export const lazy = scope.lazy(() => 1);
      await close(scope);`;
    await compile(
      folder,
      source,
      { ...bare, module: 'node16', noEmit: false, declaration: true },
      {
        'library.cts': "import { Scope } from 'tenure'; export const open = () => new Scope();",
        'close.ts':
          "import type { Scope } from 'tenure'; export const close = (scope: Scope) => scope.disposeAsync();",
      },
    );
    expect(readFileSync(join(folder, 'main.d.ts'), 'utf8')).toContain(
      'import("tenure").AsyncLazy<number>',
    );
  });

  test('infers the same types across all the entries', async () => {
    const folder = install(tarball, ...['@types/node', 'effect', 'vitest'].map(versionOf));
    const source = readFileSync(join(ROOT, 'test/types/inference.ts'), 'utf8');
    await compile(folder, source, { target: 'esnext', skipLibCheck: true });
  });
});
