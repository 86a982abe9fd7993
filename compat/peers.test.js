import { describe, expect, test } from 'vitest';
import { passed, projectWith } from './projects.js';

const VITEST = ['node_modules/vitest/vitest.mjs', 'run'];
const refusal = (text) => ({ code: 1, output: expect.stringContaining(text) });

describe.for(['3.2.7', '4.0.18'])('beside vitest %s', (version) => {
  const run = projectWith([`vitest@${version}`], { type: 'module' });
  const refused = refusal(`tenure/vitest needs vitest 4.1 or 5, but found vitest ${version}`);
  const plain = {
    'plain.test.js': `import { Scope } from 'tenure';
      import 'tenure/node';
      import 'tenure/sync';
      import { expect, test } from 'vitest';
      test('runs', async () => expect(await Scope.run(() => 1)).toBe(1));`,
  };

  test('the package installs, and its other entries work', () => {
    expect(run(24, [...VITEST, 'plain'], plain)).toMatchObject(passed(1));
  });

  test.for(['forks', 'vmThreads'])('the adapter says what it needs, in %s', (pool) => {
    const files = {
      'adapter.test.js': "import { test } from 'tenure/vitest'; test('runs', () => {});",
    };
    expect(run(24, [...VITEST, 'adapter', '--pool', pool], files)).toMatchObject(refused);
  });

  test('the adapter says what it needs, in global set-up', () => {
    const files = {
      ...plain,
      'global.config.js': "export default { test: { globalSetup: 'set-up.js' } };",
      'set-up.js':
        "import { globalFixtures } from 'tenure/vitest'; export default globalFixtures({});",
    };
    expect(run(24, [...VITEST, 'plain', '--config', 'global.config.js'], files)).toMatchObject(
      refused,
    );
  });
});

describe('beside Effect 3', () => {
  const run = projectWith(['effect@3.22.6'], { type: 'module' });

  test('the package installs, and its other entries work', () => {
    const source = `import { Effect } from 'effect';
      import { Scope } from 'tenure';
      console.log(await Scope.run(() => Effect.runPromise(Effect.succeed('both'))));`;
    expect(run(24, ['main.js'], { 'main.js': source })).toEqual({ code: 0, output: 'both\n' });
  });

  test.for([
    [20, 'import'],
    [20, 'require'],
    [24, 'import'],
    [24, 'require'],
  ])('on Node %s, the adapter says what it needs to %s', ([node, load]) => {
    expect(run(node, ['-e', `${load}('tenure/effect')`])).toMatchObject(
      refusal('Error: tenure/effect needs effect 4'),
    );
  });
});
