import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { ROOT, startNode } from '../support/process.js';

const ENTRIES = ['tenure', 'tenure/node', 'tenure/sync'];

/** Runs a script in a Node that, like Jest, cannot require an ES module. */
const runCommonJs = (input) => startNode(['--no-experimental-require-module'], { input }).ended;

test.for(ENTRIES)('%s has the same exports as CommonJS', async (entry) => {
  const { stdout, stderr } = await runCommonJs(`console.log(require.resolve('${entry}'));
    console.log(Object.keys(require('${entry}')).sort().join());`);
  expect([stderr, ...stdout.trim().split('\n')]).toEqual([
    '',
    expect.stringMatching(/\.cjs$/),
    Object.keys(await import(entry))
      .toSorted()
      .join(),
  ]);
});

test('the CommonJS entries share one copy of the core', async () => {
  const result = await runCommonJs(`const { DeadlockError, Host, service } = require('tenure');
    const { runMain } = require('tenure/node');
    const { Bridge } = require('tenure/sync');
    const start = (scope) => {
      const bridge = scope.use(new Bridge('data:text/javascript,export const hang = () => new Promise(() => {})'));
      try {
        bridge.api.hang();
      } catch (error) {
        console.log(error instanceof DeadlockError);
      }
      setImmediate(() => host.stop());
    };
    const host = new Host([service({ name: 'probe', start })]);
    runMain(host);`);
  expect(result).toMatchObject({ code: 0, stdout: expect.stringMatching(/^true$/m) });
});

test.for(['node', 'browser'])(
  'a bundle for %s that both imports and requires the package has one copy',
  async (platform) => {
    const contents =
      "import { Scope } from 'tenure'; export default Scope === require('tenure').Scope;";
    const { outputFiles } = await build({
      stdin: { contents, resolveDir: ROOT },
      bundle: true,
      write: false,
      format: 'esm',
      platform,
    });
    const input = `${outputFiles[0].text}\nconsole.log(stdin_default);`;
    expect((await startNode(['--input-type=module'], { input }).ended).stdout).toBe('true\n');
  },
);
