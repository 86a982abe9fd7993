import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { errorsOf, Scope, trackScopes } from 'tenure';
import { beforeEach, expect, test } from 'vitest';
import { lintFindings, lintRules, saveMistakes } from '../support/mistakes.js';
import { compile } from '../support/pages.js';
import { ROOT, startNode, tempFolder, writeFiles } from '../support/process.js';
import { captureConsole } from '../support/steer.js';

const cwd = saveMistakes('build/mistakes');
const load = (name) => import(pathToFileURL(join(cwd, `${name}.ts`)));
const { log, transaction } = await load('db');
const taken = () => log.splice(0);

let printed;
beforeEach(() => {
  taken();
  printed = captureConsole();
});

test('each mistake compiles', async () => {
  expect(await compile(cwd)).toMatchObject({ code: 0, stdout: '' });
});

test('`const` releases nothing, and a tracker shows it', async () => {
  const { wrong, right } = await load('const');
  using tracker = trackScopes();
  await right();
  expect([taken(), tracker.open().length]).toEqual([['read', 'rollback'], 0]);
  await wrong();
  expect([taken(), tracker.open().length]).toEqual([['read'], 1]);
});

test('a bare `return` closes the scope under the work', async () => {
  const { wrong, right } = await load('return');
  await wrong();
  expect(taken()).toEqual(['rollback', 'read']);
  await right();
  expect(taken()).toEqual(['read', 'rollback']);
});

test("the outer scope commits a failed task's transaction", async () => {
  const { wrong, right } = await load('outer');
  const run = (start) => Scope.run((scope) => (start(scope, 'bad'), scope.idle()));
  await run(wrong);
  expect(taken()).toEqual(['commit']);
  await run(right);
  expect(taken()).toEqual(['rollback']);
});

test('a block with no `commit()` rolls back', async () => {
  const { wrong, right } = await load('commit');
  await wrong('row');
  expect(taken()).toEqual(['wrote row', 'rollback']);
  await right('row');
  expect(taken()).toEqual(['wrote row', 'commit']);
});

test('what `all` returns has been released, and a notice says so', async () => {
  const { wrong, right } = await load('returned');
  await using scope = new Scope();
  await right(scope);
  expect([taken(), printed()]).toEqual([[], []]);
  await wrong(scope);
  expect(taken()).toEqual(['commit', 'commit']);
  expect(printed()).toContainEqual(expect.stringContaining('its own close has released'));
});

test('`Promise.all` keeps one error of two', async () => {
  const { wrong, right } = await load('all');
  await using scope = new Scope();
  const db = await scope.acquire(transaction);
  expect(await wrong(db, ['bad', 'bad']).catch(errorsOf)).toHaveLength(1);
  expect(await right(db, ['bad', 'bad'], scope).catch(errorsOf)).toHaveLength(2);
});

test('`use` of a stream drops its data, and a notice says so', async () => {
  const { wrong, right } = await load('use');
  const folder = tempFolder();
  await Scope.run((scope) => right(scope, join(folder, 'right')));
  expect([readFileSync(join(folder, 'right'), 'utf8'), printed()]).toEqual(['hello', []]);
  await Scope.run((scope) => wrong(scope, join(folder, 'wrong')));
  expect(readFileSync(join(folder, 'wrong'), 'utf8')).toBe('');
  expect(printed()).toEqual([expect.stringContaining('5 bytes still to write')]);
});

test("oxlint, with the page's rules, finds what the page says and nothing else", async () => {
  const rules = Object.entries(lintRules)
    .filter(([name]) => name !== 'no-restricted-syntax')
    .map(([name, setting]) => [name.replace('@typescript-eslint/', 'typescript/'), setting]);
  writeFiles(cwd, { 'rules.json': JSON.stringify({ rules: Object.fromEntries(rules) }) });
  const flags = ['--type-aware', '--config=rules.json', '--format=json'];
  const { stdout } = await startNode(
    [join(ROOT, 'node_modules/oxlint/bin/oxlint'), ...flags, ...globSync('*.ts', { cwd })],
    { cwd },
  ).ended;
  const found = JSON.parse(stdout)
    .diagnostics.filter(({ severity }) => severity === 'error')
    .map(({ filename, code, labels }) => [filename, /\((.*)\)/.exec(code)[1], labels[0].span.line]);
  expect(found.sort()).toEqual(lintFindings.filter(([, rule]) => rule !== 'no-restricted-syntax'));
});
