import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compile, saveBlocks } from '../support/pages.js';
import { ROOT, startNode, writeFiles } from '../support/process.js';

test('the set-up file in the docs fails the test that leaves a scope open, and no other', async () => {
  const cwd = saveBlocks('docs/testing.md', 'build/leaks');
  writeFiles(cwd, {
    'vitest.config.js': "export default { test: { setupFiles: ['no-leaks.ts'] } };",
    'some.test.js': `import { Scope } from 'tenure';
      import { fixture, suiteFixture, test } from 'tenure/vitest';
      const shared = suiteFixture((scope) => scope.use(new Scope()));
      const it = test.extend({ file: fixture(() => new Scope(), { scope: 'file' }) });
      it('is tidy', async ({ scope, file }) => [file, await shared.get(), scope.use(new Scope())]);
      it('leaks', () => void new Scope({ name: 'stray' }));`,
  });
  expect(await compile(cwd)).toMatchObject({ code: 0, stdout: '' });
  const { code, stdout, stderr } = await startNode(
    [join(ROOT, 'node_modules/vitest/vitest.mjs'), 'run'],
    { cwd },
  ).ended;
  expect([code, stdout]).toEqual([1, expect.stringContaining('1 failed | 1 passed')]);
  expect(stderr).toMatch(
    /> leaks\n.*left these open:\nstray \(scope, open\) \d+ ms old, from .*some\.test\.js:6\n/,
  );
});
