import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, describe, expect, test } from 'vitest';
import { ROOT, startNode, tempFolder, writeFiles } from '../test/support/process.js';

const npm = (cwd, ...args) => execFileSync('npm', args, { cwd, encoding: 'utf8', stdio: 'pipe' });
const versionOf = (name) =>
  `${name}@${JSON.parse(readFileSync(join(ROOT, 'node_modules', name, 'package.json'), 'utf8')).version}`;

const packed = mkdtempSync(join(tmpdir(), 'tenure-'));
const tarball = join(packed, npm(ROOT, 'pack', '--silent', '--pack-destination', packed).trim());
afterAll(() => rmSync(packed, { recursive: true }));

function install(...packages) {
  const folder = tempFolder({ 'package.json': '{ "type": "module" }' });
  npm(folder, 'install', '--prefer-offline', ...packages);
  return folder;
}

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

describe.for([
  ['5.9', 'compat/node_modules/typescript/bin/tsc'],
  ['7', 'node_modules/typescript/bin/tsc'],
])('TypeScript %s', ([version, tsc]) => {
  async function compile(folder, source, options) {
    const compilerOptions = {
      strict: true,
      module: 'nodenext',
      target: 'es2022',
      noEmit: true,
      ...options,
    };
    writeFiles(folder, {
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

  test("compiles tenure/node the same way, with Node's types", async () => {
    const source = `import { createServer } from 'node:http';
      import { Host, service } from 'tenure';
      import { listen, runMain } from 'tenure/node';
      await runMain(new Host([service({ name: 'api', start: listen(createServer(), { port: 0 }) })]));`;
    await compile(install(tarball, versionOf('@types/node')), source, bare);
  });

  test('infers the same types across all the entries', async () => {
    const folder = install(tarball, ...['@types/node', 'effect', 'vitest'].map(versionOf));
    const source = readFileSync(join(ROOT, 'test/types/inference.ts'), 'utf8');
    await compile(folder, source, { target: 'esnext', skipLibCheck: true });
  });
});
