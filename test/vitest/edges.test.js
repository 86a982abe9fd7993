import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT, startNode, tempFolder } from '../support/process.js';

const like = (pattern) => expect.stringMatching(pattern);

// Writes down the errors of each test and file, as a reporter heads them.
const REPORTER = `{ onTestRunEnd(modules) {
  const heads = (errors) => errors.map(({ name, message }) => name + ': ' + message);
  const results = modules.flatMap((module) => [
    [module.relativeModuleId, heads(module.errors())],
    ...Array.from(module.children.allTests(), (test) => {
      const { state, errors } = test.result();
      return [test.name, state === 'failed' ? heads(errors) : state];
    }),
  ]);
  writeFileSync('results', JSON.stringify(Object.fromEntries(results)));
} }`;

const THREE_FILES = Object.fromEntries(
  ['a', 'b', 'c'].map((name) => [
    `${name}.part.js`,
    `import { declare } from './common.js'; declare('${name}');`,
  ]),
);

describe.for([
  ['5', 'node_modules/vitest'],
  ['4.1', 'test/vitest/v4/node_modules/vitest'],
])('vitest %s', { tags: 'slow' }, ([, vitest]) => {
  async function run(options, files) {
    const cwd = tempFolder({
      ...THREE_FILES,
      ...files,
      'package.json': '{ "type": "module" }',
      'vitest.config.js': `import { writeFileSync } from 'node:fs';
        export default {
          oxc: { include: /\\.suite\\.js$/, exclude: /node_modules/, target: 'node${process.versions.node}' },
          test: { ...${JSON.stringify(options)}, hookTimeout: 600, reporters: ['default', ${REPORTER}] },
        };`,
      journal: '',
    });
    const copy = (from, to) => cpSync(join(ROOT, from), join(cwd, to), { recursive: true });
    copy('test/vitest/edges', '.');
    copy('test/vitest/suites/support.js', 'support.js');
    copy('package.json', 'node_modules/tenure/package.json');
    copy('dist', 'node_modules/tenure/dist');
    symlinkSync(join(ROOT, vitest), join(cwd, 'node_modules/vitest'));
    const ended = await startNode([join(ROOT, vitest, 'vitest.mjs'), 'run'], { cwd }).ended;
    const output = ended.stdout + ended.stderr;
    expect(output).not.toContain('Unhandled Rejection');
    return {
      code: ended.code,
      output,
      results: JSON.parse(readFileSync(join(cwd, 'results'), 'utf8')),
      journal: readFileSync(join(cwd, 'journal'), 'utf8').trim().split('\n'),
    };
  }

  let shared;
  /** One run of all the suites, which the first test to ask for it starts. */
  const suites = () => (shared ??= run({ include: ['*.suite.js'], maxWorkers: 2 }));
  const among = (journal, pattern) => journal.filter((line) => pattern.test(line));

  test('every error of a chain reaches the reporter, with its diff', async () => {
    const { results, output } = await suites();
    const both = [like(/^AssertionError: expected/), 'Error: the disposal'];
    expect(results).toMatchObject({
      'await using': both,
      'errors.suite.js': both,
      'await using as a cause': ['Error: wrapper', ...both],
      'await using in a task': [
        like(/^AssertionError \[await using in a task\/twoErrors\]: expected/),
        'Error [await using in a task/twoErrors]: the disposal',
      ],
      'Scope.run': ['Error: body', 'Error: cleanup'],
    });
    expect(output).toMatch(/\nAssertionError: expected[^⎯]*- +"total": 2,\n\+ +"total": 1,/);
    expect(output).toMatch(/twoErrors\]: expected[^⎯]*- +"total": 2,\n\+ +"total": 1,/);
  });

  test('a failure reaches the reporter with its path, its message and its place', async () => {
    const { results, output } = await suites();
    expect(results).toMatchObject({
      forget: ['Error [forget/audit]: boom'],
      spawn: ['Error [spawn/poller]: boom'],
      cleanup: ['Error [cleanup/db]: boom'],
      'a string': ['Error [a string/audit]: text'],
      getters: ['QuotaExceededError [getters/save]: full'],
      'set-up': [
        'AggregateError [set-up/connect]: no address',
        'Error [set-up/connect]: v4',
        'Error [set-up/connect]: v6',
      ],
      'a retry by message': 'passed',
    });
    expect(output).toMatch(/Error \[forget\/audit\]: boom\n ❯ .*support\.js:\d+/);
  });

  test("the user's error object stays as it was", async () => {
    const { results, output } = await suites();
    expect(results['leaves that error as it was']).toBe('passed');
    expect(output).toMatch(/audit\]: mine[^⎯]*Caused by: Error: root/);
  });

  test('a failure in a host that the test uses fails the test', async () => {
    expect((await suites()).results['a host']).toEqual([like(/mailer\/flush\]: boom$/)]);
  });

  test.for(['tenure', 'plain'])(
    "whatever aroundEach does, the fixtures of %s's test are released and their errors shown",
    async (kind) => {
      const { results, journal } = await suites();
      const cleanup = like(/\/fixture\]: cleanup$/);
      expect(results).toMatchObject({
        [`${kind} skips`]: expect.arrayContaining([cleanup]),
        [`${kind} throws`]: ['Error: hook', cleanup],
        [`${kind} forgets`]: [like(/was not called/), cleanup],
        [`${kind} runs`]: [cleanup],
        recovers: 'passed',
        'is skipped cleanly': 'skipped',
      });
      expect(among(journal, new RegExp(`^older of ${kind}`))).toHaveLength(4);
      expect(journal).toContain(`${kind} hung not ok`);
    },
  );

  test('leftover tasks are cancelled with no notice', async () => {
    const { results, output } = await suites();
    expect([results.leftovers, results['grace.suite.js']]).toEqual(['passed', []]);
    expect(output).not.toContain('was cancelled before it had finished');
  });

  test('a grace lets a task finish before the fixtures go, within half of hookTimeout', async () => {
    const { results, journal } = await suites();
    expect(results).toMatchObject({
      'within its grace': 'passed',
      'past its grace': [like(/past its grace\/audit did not finish within its grace of 20 ms/)],
      'past the hook': [like(/past the hook\/audit did not finish within 300 ms/)],
      'under fake timers': [like(/under fake timers\/audit did not finish within 300 ms/)],
    });
    expect(among(journal, /db|audit/)).toEqual(['wrote to db', 'db ok', 'audit was cancelled']);
  });

  test("a worker fixture's cleanup that throws fails the file", async () => {
    const { results } = await suites();
    expect(results['worker.suite.js']).toEqual(['Error [worker/pool]: worker cleanup']);
  });

  test("a worker fixture outlives one of vitest's own that needs it, and its error is printed", async () => {
    const { output, journal } = await suites();
    expect(among(journal, /^(client|server)/)).toEqual(['client', 'server not ok']);
    expect(output).toMatch(/as its worker stopped: Error \[worker\/listening\]: late cleanup/);
  });

  test("without vitest's internals, the adapter falls back or says so", async () => {
    const { results, output, journal } = await suites();
    expect(results).toMatchObject({
      'without the state': ['Error [without the state/audit]: blind worker'],
      'without the flag of a skip': ['Error: after the skip'],
      'without the real timers': [like(/never did not finish within 300 ms/)],
    });
    expect(output).toMatch(/\[tenure\] without the flag of a skip failed: .*after the skip/);
    expect(journal).toContain('blind worker ok');
  });

  const unisolated = { include: ['*.part.js'], isolate: false, maxWorkers: 1 };
  const EACH_FILE = ['file opened', 'file ok'];

  test("without isolation, each file releases its fixtures, and the last the worker's", async () => {
    const { code, results, journal } = await run(unisolated);
    expect(among(journal, /^file/)).toEqual([...EACH_FILE, ...EACH_FILE, ...EACH_FILE]);
    expect([code, among(journal, /^pool/), journal.at(-1)]).toEqual([
      1,
      ['pool opened', 'pool not ok'],
      'pool not ok',
    ]);
    expect(Object.values(results).flat()).toContain('Error [worker/pool]: worker cleanup');
  });

  test('a runner that does not tell of later files gets a warning, and no lost error', async () => {
    const { output } = await run(
      { ...unisolated, runner: './runner.js' },
      {
        'runner.js': `import { TestRunner } from 'vitest';
          export default class extends TestRunner { importFile = TestRunner.prototype.importFile; }`,
      },
    );
    expect(output.match(/does not tell of the end of each file/g)).toHaveLength(1);
    expect(output).toMatch(/as its worker stopped: .*worker cleanup/);
  });

  test('in a vm pool, each file releases its worker fixtures too', async () => {
    const { results, journal } = await run({ include: ['[ab].part.js'], pool: 'vmThreads' });
    const errors = ['Error: afterAll', like(/pool\]: worker cleanup/)];
    expect(results).toMatchObject({ 'a.part.js': errors, 'b.part.js': errors });
    expect(among(journal, / ok$/)).toHaveLength(4);
  });
});
