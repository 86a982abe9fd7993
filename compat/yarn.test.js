import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, startNode, tempFolder } from '../test/support/process.js';
import { tarball } from './projects.js';

const YARN = join(ROOT, 'compat/node_modules/@yarnpkg/cli-dist/bin/yarn.js');

test("under Yarn's Plug'n'Play, import and require give two copies that work together", async () => {
  const cwd = tempFolder({
    'package.json': JSON.stringify({ dependencies: { tenure: `file:${tarball}` } }),
    'yarn.lock': '',
    '.yarnrc.yml': `nodeLinker: pnp
pnpEnableEsmLoader: true
globalFolder: .yarn/global
enableNetwork: false
enableTelemetry: false
enableHardenedMode: false
enableImmutableInstalls: false`,
    'main.mjs': `import { createRequire } from 'node:module';
      import { Scope } from 'tenure';
      const required = createRequire(import.meta.url)('tenure');
      const lazy = new required.AsyncLazy((scope) => scope.adopt('value', () => console.log('released')));
      console.log(required.Scope === Scope);
      await Scope.run(async (scope) => console.log(await scope.use(lazy).lease(scope)));`,
  });
  expect(await startNode([YARN, 'install'], { cwd }).ended).toMatchObject({ code: 0 });
  expect(await startNode([YARN, 'node', 'main.mjs'], { cwd }).ended).toMatchObject({
    code: 0,
    stdout: 'false\nvalue\nreleased\n',
  });
});
