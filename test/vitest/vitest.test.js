import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT, startNode, tempFolder } from '../support/process.js';

const like = (pattern) => expect.stringMatching(pattern);

// Writes down each test's and each block's errors.
const REPORTER = `{ onTestRunEnd(modules) {
  const results = {};
  const messages = (errors) => errors.map(({ message }) => message);
  for (const module of modules) {
    for (const test of module.children.allTests()) {
      const { state, errors } = test.result();
      results[test.name] = state === 'failed' ? [...new Set(messages(errors))] : state;
    }
    for (const block of [module, ...module.children.allSuites()]) {
      if (block.errors().length > 0) results[block.name ?? 'the file'] = messages(block.errors());
    }
  }
  writeFileSync('results', JSON.stringify(results));
} }`;

describe('vitest 5', () => testsOn('5', 'node_modules/vitest'));
describe('vitest 4.1', { tags: 'slow' }, () =>
  testsOn('4.1', 'test/vitest/v4/node_modules/vitest'),
);

function testsOn(version, vitest) {
  /** Runs suites in a project of their own, which has this vitest and a copy of the package. */
  async function run(pattern, config = {}, env = {}) {
    const options = { include: [`${pattern}.suite.js`], hookTimeout: 600, ...config };
    const cwd = tempFolder({
      'package.json': '{ "type": "module" }',
      'vitest.config.js': `import { writeFileSync } from 'node:fs';
        export default { test: { ...${JSON.stringify(options)}, reporters: ['default', ${REPORTER}] } };`,
      'fake-timers.js': "import { vi } from 'vitest'; vi.useFakeTimers();",
      journal: '',
      results: '{}',
    });
    cpSync(join(ROOT, 'test/vitest/suites'), cwd, { recursive: true });
    for (const part of ['package.json', 'dist']) {
      cpSync(join(ROOT, part), join(cwd, 'node_modules/tenure', part), { recursive: true });
    }
    symlinkSync(join(ROOT, vitest), join(cwd, 'node_modules/vitest'));
    const { code, stdout, stderr } = await startNode([join(ROOT, vitest, 'vitest.mjs'), 'run'], {
      cwd,
      env,
    }).ended;
    const read = (file) => readFileSync(join(cwd, file), 'utf8');
    expect(stdout).toContain(`v${version}.`);
    expect(stdout + stderr).not.toContain('Unhandled Rejection');
    return {
      code,
      output: stdout + stderr,
      results: JSON.parse(read('results')),
      journal: read('journal').trim().split('\n'),
    };
  }

  test('teardown runs exactly once, however the test ends', async () => {
    const { results, journal } = await run('lifetime');
    expect(results).toEqual({
      passes: 'passed',
      fails: ['fail'],
      'skips itself': 'skipped',
      'is skipped': 'skipped',
      'times out': [like(/timed out/)],
      'is retried': 'passed',
      'is retried after a timeout': 'passed',
      'for 1': 'passed',
      'each 1': 'passed',
      "extends vitest's own test": 'passed',
      'set-up throws': ['set-up'],
      'set-up hangs': [
        like(/timed out/),
        like(/^set-up hangs\/connect did not finish within 300 ms/),
      ],
      'teardown throws': ['first cleanup', 'second cleanup'],
      'body and teardown throw': ['body', 'teardown'],
      'skips, and teardown throws': ['teardown'],
      'teardown hangs': [like(/^teardown hangs\/stubborn\/never did not finish within 300 ms/)],
      "a fixture of vitest's own throws": ['foreign'],
      'afterEach throws': ['hook'],
    });
    expect(journal).toEqual([
      ...[
        'pass ok',
        'fail not ok',
        'skip not ok',
        'timeout not ok',
        'retry not ok',
        'retry ok',
        'fresh ok',
      ],
      ...[
        'for ok',
        'plain ok',
        'half not ok',
        'hung not ok',
        'before a bad teardown not ok',
        'before a hung teardown not ok',
      ],
      like(/^before vitest's own/),
      'after a hook not ok',
    ]);
  });

  test("tasks end first, and fixtures are released in reverse, among vitest's own", async () => {
    const { code, journal } = await run('order');
    expect([code, journal]).toEqual([
      0,
      [
        'task',
        'scope, in the body',
        'abc ok',
        'b',
        'scope, in set-up',
        'a ok',
        'inner ok',
        'still has outer',
        'outer ok',
        'own',
        'user',
        'db ok',
      ],
    ]);
  });

  test('a background failure fails the test that started it, and no other', async () => {
    const { results, output } = await run('tasks');
    expect(results).toEqual({
      'a forgotten task fails': ['forgotten'],
      'a task and the body fail': ['body', 'forgotten'],
      'a spawned task fails': ['spawned'],
      "a fixture's task fails": ['in a fixture'],
      'a leftover task is cancelled': 'passed',
      'a task will not stop': [like(/^a task will not stop\/poller did not finish/)],
      'is running when that task fails': 'passed',
      'concurrent and guilty': ['concurrent'],
      'concurrent and innocent': 'passed',
      'fake timers drive sleep and every': 'passed',
      'fake timers stall no deadline': [like(/never did not finish within 300 ms/)],
    });
    expect(output).toMatch(/a task will not stop\/poller failed: Error: too late/);
  });

  test('timers faked before the import stall no deadline either', async () => {
    const { results } = await run('tasks', {
      setupFiles: ['fake-timers.js'],
      testNamePattern: 'stall',
    });
    expect(results['fake timers stall no deadline']).toEqual([like(/never did not finish/)]);
  });

  test('block, file and worker fixtures open once, and are released after their last user', async () => {
    const { results, journal } = await run('shared');
    expect(results).toEqual({
      first: 'passed',
      second: 'passed',
      'uses it': 'passed',
      'after the blocks': 'passed',
      'a block': ['afterAll'],
      'a block whose task fails': ['in the block'],
      'the file': expect.arrayContaining(['file teardown']),
    });
    expect(journal).toEqual([
      ...[
        'worker opened',
        'file in worker opened',
        'used opened',
        'user of used opened',
        'whole opened',
      ],
      ...[
        'user of used ok',
        'used ok',
        'after the blocks',
        'file in worker not ok',
        'whole ok',
        'worker ok',
      ],
    ]);
  });

  test('file and worker fixtures are released where vitest itself would not tear them down', async () => {
    const { results, journal } = await run('abandoned');
    expect(results['the file'].join()).toMatch(
      /afterAll.*task.*file\/fixture did not finish.*worker\/fixture did not finish/,
    );
    expect(journal).toEqual(['hung in a file not ok', 'open not ok', 'hung in a worker not ok']);
  });

  const globalSetup = { globalSetup: ['global-setup.js'], maxWorkers: 2 };

  test('a whole-run fixture opens once for several workers, and is released after a failing run', async () => {
    expect(await run('global-*', globalSetup)).toMatchObject({
      code: 1,
      results: { 'reads it': 'passed', 'reads it and fails': ['db://host'] },
      journal: ['host opened', 'db://host ok', 'host ok'],
    });
  });

  test.for([
    ['set-up', /global set-up/],
    ['value', /Cannot provide "fault"/],
    ['teardown', /global teardown/],
  ])(
    'a whole-run fixture with a faulty %s fails the run, and the others are released',
    { tags: 'slow' },
    async ([FAULT, message]) => {
      expect(await run('global-a', globalSetup, { FAULT })).toMatchObject({
        code: 1,
        output: like(message),
        journal: ['host opened', 'db://host not ok', 'host not ok'],
      });
    },
  );
}
