// The unsupported peers here are stand-ins. compat/ installs real ones.

import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, runScript, startNode, tempFolder } from '../support/process.js';

/** A project that has these files and a copy of the package. */
function project(files) {
  const folder = tempFolder(files);
  for (const part of ['package.json', 'dist']) {
    cpSync(join(ROOT, part), join(folder, 'node_modules/tenure', part), { recursive: true });
  }
  return folder;
}

/** The code and message of what importing an entry throws. */
async function refusalOf(entry, files) {
  const source = `await import('${entry}').catch((error) => console.log(error.code, error.message));`;
  return (await runScript(source, [], { cwd: project(files) })).stdout;
}

const peer = (name, version, source) => ({
  [`node_modules/${name}/index.js`]: source,
  [`node_modules/${name}/package.json`]: JSON.stringify({
    version,
    type: 'module',
    exports: { '.': './index.js', './*': './index.js', './package.json': './package.json' },
  }),
});

test.for(['3.2.4', '4.0.18', '4.0.0-beta.1'])(
  'vitest %s is refused before it can fail as it loads',
  async (version) => {
    const files = peer('vitest', version, "throw new Error('no internal state');");
    expect(await refusalOf('tenure/vitest', files)).toMatch(
      `TENURE_UNSUPPORTED_PEER tenure/vitest needs vitest 4.1 or 5, but found vitest ${version},`,
    );
  },
);

test('a later vitest is refused only if it lacks what the adapter uses', async () => {
  const later = (names) => peer('vitest', '10.0.0', `const _ = () => {}; export { ${names} };`);
  const complete = later('_ as test, _ as aroundAll, _ as TestRunner');
  expect(await refusalOf('tenure/vitest', complete)).toBe('');
  expect(await refusalOf('tenure/vitest', later('_ as test, _ as aroundAll'))).toMatch(
    /^TENURE_UNSUPPORTED_PEER .*needs vitest 4\.1 or 5.*10\.0\.0, which has no TestRunner/,
  );
});

test('an Effect that lacks what the adapter uses is refused', async () => {
  expect(await refusalOf('tenure/effect', peer('effect', '3.0.0', ''))).toMatch(
    'TENURE_UNSUPPORTED_PEER tenure/effect needs effect 4',
  );
});

test.for([
  ['vitest', 'for-vitest-4.1-or-5'],
  ['effect', 'for-effect-4'],
])("without %s, Node's error names the package and the version", async ([name, version]) => {
  expect(await refusalOf(`tenure/${name}`)).toMatch(
    new RegExp(`Cannot find package '${name}' imported from .*${version}`),
  );
});

test('a supported vitest passes the check in a vm pool too', async () => {
  const cwd = project({
    'one.test.mjs':
      "import { test } from 'tenure/vitest'; test('runs', ({ scope }) => scope.idle());",
  });
  const vitest = join(ROOT, 'test/vitest/v4/node_modules/vitest');
  symlinkSync(vitest, join(cwd, 'node_modules/vitest'));
  const args = [join(vitest, 'vitest.mjs'), 'run', '--pool', 'vmThreads'];
  expect(await startNode(args, { cwd }).ended).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('1 passed'),
  });
});
