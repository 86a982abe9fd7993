import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { describe, expect, test } from 'vitest';
import { ROOT, writeFiles } from '../test/support/process.js';
import { bundleTests, PASSED, PORTABLE } from './portable.js';
import { NODES } from './projects.js';

function run(program, ...args) {
  const env = { ...process.env, NO_COLOR: '1', DENO_NO_UPDATE_CHECK: '1' };
  const { status, stdout, stderr } = spawnSync(join(ROOT, program), args, {
    cwd: ROOT,
    env,
    encoding: 'utf8',
  });
  if (status !== 0) throw new Error(`${program} exited with ${status}:\n${stdout}${stderr}`);
  return stdout;
}

/** Leaves `tenure` out of the bundle, so that the runtime loads the built package itself. */
async function runPortable(format, program, ...args) {
  const outfile = join(ROOT, `build/portable.${format === 'esm' ? 'mjs' : 'cjs'}`);
  const banner = { js: format === 'esm' ? 'const require = process.getBuiltinModule;' : '' };
  const report = '(results) => console.log(JSON.stringify(results))';
  await bundleTests(report, { format, outfile, banner, external: ['tenure'], platform: 'node' });
  return JSON.parse(run(program, ...args, outfile));
}

describe.for(Object.entries(NODES))('Node %s', ([version, node]) => {
  // `npm test` and `test:slow` are this run on Node 24. Vitest 4.1 is the one that runs on all.
  test.skipIf(version === '24')('passes the behaviour tests', () => {
    expect(run(node, '--version')).toMatch(`v${version}.`);
    const suites = [...PORTABLE, 'test/node/', 'test/sync/', 'test/package/', 'test/effect/'];
    expect(run(node, 'test/vitest/v4/node_modules/vitest/vitest.mjs', 'run', ...suites)).toMatch(
      /Tests +\d{4} passed/,
    );
  });

  test('passes the portable tests through require()', async () => {
    expect(await runPortable('cjs', node)).toEqual(PASSED);
  });
});

test('Bun passes the portable tests', async () => {
  expect(await runPortable('esm', 'compat/node_modules/.bin/bun')).toEqual(PASSED);
});

test('Deno passes the portable tests', async () => {
  expect(
    await runPortable(
      'esm',
      'compat/node_modules/.bin/deno',
      'run',
      '--allow-read',
      '--allow-env',
      '--no-lock',
    ),
  ).toEqual(PASSED);
});

test.for([
  ['Bun', 'bun'],
  ['Deno', 'deno', 'run', '--allow-read', '--allow-env', '--no-lock'],
])('%s has one copy for import and require()', ([, program, ...args]) => {
  writeFiles(ROOT, {
    'build/one-copy.mjs': `import { createRequire } from 'node:module';
      import { Scope } from 'tenure';
      console.log(createRequire(import.meta.url)('tenure').Scope === Scope);`,
  });
  expect(run(`compat/node_modules/.bin/${program}`, ...args, 'build/one-copy.mjs')).toBe('true\n');
});

test('Chromium passes the portable tests', async () => {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, 'chromium'));
  const executablePath = process.env.CHROMIUM ?? onPath.find((file) => existsSync(file));
  if (!executablePath) throw new Error('Put chromium on the PATH, or set CHROMIUM to a browser.');
  const { outputFiles } = await bundleTests('(results) => (globalThis.results = results)', {
    format: 'iife',
    // The fake timers ask for it only on Node.
    external: ['util'],
    write: false,
  });
  const browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
  try {
    const page = await browser.newPage();
    const errors = [];
    page.on('pageerror', (error) => errors.push(error));
    await page.addScriptTag({ content: outputFiles[0].text });
    const results = await page.waitForFunction('globalThis.results', undefined, {
      timeout: 300_000,
    });
    expect([await results.jsonValue(), errors]).toEqual([PASSED, []]);
  } finally {
    await browser.close();
  }
});
