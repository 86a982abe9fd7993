import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, startNode, tempFolder } from '../../test/support/process.js';

const here = (path) => join(import.meta.dirname, path);
const jest = (args, env) =>
  startNode([here('../node_modules/jest/bin/jest.js'), ...args], { cwd: here('jest'), env }).ended;
const passes = (count) => ({
  code: 0,
  stderr: expect.stringMatching(new RegExp(`Tests: +${count} passed, ${count} total`)),
});

test("a rule that calls Prettier passes ESLint's RuleTester, in Jest with no configuration", async () => {
  expect(await jest(['formatted'])).toMatchObject(passes(4));
});

test("in Jest, values are of the test's realm", async () => {
  expect(await jest(['realm'])).toMatchObject(passes(3));
});

test("in vitest's vmThreads too", async () => {
  const vitest = join(ROOT, 'node_modules/vitest/vitest.mjs');
  expect(await startNode([vitest, 'run'], { cwd: here('vm') }).ended).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('3 passed'),
  });
});

test.for([['--runInBand'], ['--maxWorkers=2', '--no-cache']])(
  'handles that Jest tests leave open are released, with %s',
  async (flags) => {
    const JOURNAL = join(tempFolder(), 'journal');
    const result = await jest([...flags, 'left-open', 'realm'], { JOURNAL });
    expect(result).toMatchObject(passes(15));
    expect(result.stderr).not.toMatch(/warning|failed/i);
    expect(readFileSync(JOURNAL, 'utf8')).toBe('released;'.repeat(12));
  },
);
