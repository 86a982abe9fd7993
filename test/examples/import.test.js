import { spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, readdirSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  filesIn,
  imported,
  MAIN,
  namedPipe,
  ndjson,
  sha256,
  untilTemporary,
  user,
} from '../support/import.js';
import { startNode, tempFolder } from '../support/process.js';

const start = (cwd, args = ['in', 'out']) => startNode([MAIN, ...args], { cwd });
const users = (count, more) => Array.from({ length: count }, (_, id) => user(id, more));
const GOOD = ndjson([user(1)]);

test('the output has every row in order, wherever a chunk ends, and a pipe gets no progress', async () => {
  const rows = users(2000, { name: '🦉'.repeat(50) });
  const folder = tempFolder({ in: ndjson(rows) });
  expect(await start(folder).ended).toMatchObject({
    code: 0,
    stdout: 'Rows written to out: 2000\n',
    stderr: '',
  });
  expect(filesIn(folder)).toEqual({ in: ndjson(rows), out: ndjson(rows.map(imported)) });
});

test('a BOM, CRLF, blank lines and no final newline are taken, and no value changes', async () => {
  const first = '{"id":12345678901234567890,"price":1.10,"email":" Ada@Example.com"';
  const second = '{"note":"a\u2028b\\u00e9",\r"far":1e999,"email":"bo@example.com"';
  const folder = tempFolder({ in: `\uFEFF${first}}\r\n\r\n \t\n${second}}` });
  expect((await start(folder).ended).code).toBe(0);
  expect(filesIn(folder).out).toBe(
    `${first},"avatar":"${sha256('ada@example.com')}"}\n${second},"avatar":"${sha256('bo@example.com')}"}\n`,
  );
});

test('a file can be imported onto itself, and a private one stays private', async () => {
  const folder = tempFolder({ in: GOOD });
  chmodSync(join(folder, 'in'), 0o600);
  expect((await start(folder, ['in', 'in']).ended).code).toBe(0);
  expect(filesIn(folder)).toEqual({ in: ndjson([imported(user(1))]) });
  expect(statSync(join(folder, 'in')).mode & 0o777).toBe(0o600);
});

test.for([
  ['broken JSON', `${ndjson(users(2000))}\n{"id":\nnor this\n`, 'Line 2002: not JSON'],
  ['a row that is no object', `${GOOD}null\n`, 'Line 2: not a JSON object'],
  ['a bad address', `${GOOD}{"email":"ada"}`, 'Line 2: "email" must be an address'],
  ['an avatar of its own', ndjson([imported(user(1))]), 'Line 1: "avatar" is there already'],
  [
    'Latin-1',
    Buffer.from(GOOD + ndjson([user(2, { name: 'Zoë' })]), 'latin1'),
    'Line 2: not UTF-8',
  ],
  ['UTF-16', Buffer.from(`\uFEFF${GOOD}`, 'utf16le'), 'Line 1: not UTF-8'],
  ['UTF-16 with no BOM', Buffer.from(GOOD, 'utf16le'), 'Line 1: not UTF-8'],
  ['an endless line', GOOD + 'x'.repeat(2e6), 'Line 2: longer than 1 MB'],
])(
  'input with %s is refused in one line that names the place, and changes no file',
  async ([, input, message]) => {
    const folder = tempFolder({ in: input, out: 'old' });
    const before = filesIn(folder);
    const { code, stdout, stderr } = await start(folder).ended;
    expect([code, stdout]).toEqual([1, '']);
    expect(stderr.split('\n')).toEqual([expect.stringContaining(message), '']);
    expect(filesIn(folder)).toEqual(before);
  },
);

test.for([
  ['too few arguments', ['in'], 2, 'Usage:'],
  ['too many arguments', ['in', 'out', 'more'], 2, 'Usage:'],
  ['a missing input', ['none', 'out'], 1, 'Cannot read none: no such file or directory.'],
  ['a folder as input', ['folder', 'out'], 1, 'Cannot read folder: it is a folder.'],
  ['an output in a missing folder', ['in', 'none/out'], 1, 'Cannot write none/out: no such file'],
  ['a folder as output', ['in', 'folder'], 1, 'Cannot write folder: it is a folder.'],
  ['a link as output', ['in', 'link'], 1, 'Cannot write link: it is not a regular file.'],
])(
  'a call with %s is refused in one line, and leaves nothing',
  async ([, args, status, message]) => {
    const folder = tempFolder({ in: GOOD });
    mkdirSync(join(folder, 'folder'));
    symlinkSync('in', join(folder, 'link'));
    const { code, stdout, stderr } = await start(folder, args).ended;
    expect([code, stdout]).toEqual([status, '']);
    expect(stderr.split('\n')).toEqual([expect.stringContaining(message), '']);
    expect(new Set(readdirSync(folder, { recursive: true }))).toEqual(
      new Set(['folder', 'in', 'link']),
    );
  },
);

test.for([
  ['in the middle', 2000],
  ['at the last flush', 1],
])('a write that fails %s exits 1, and changes no file', ([, count]) => {
  const files = { in: ndjson(users(count)), out: 'old' };
  const cwd = tempFolder(files);
  const limited = ['-c', 'ulimit -f 0; exec "$@"', 'sh', process.execPath, MAIN, 'in', 'out'];
  const { status, stdout, stderr } = spawnSync('sh', limited, { cwd, encoding: 'utf8' });
  expect([status, stdout]).toEqual([1, '']);
  expect(stderr).toContain('file too large');
  expect(filesIn(cwd)).toEqual(files);
});

test('Ctrl+C exits 130, removes what was written and keeps the old output', async () => {
  const folder = tempFolder({ out: 'old' });
  const input = await namedPipe(join(folder, 'in'));
  const { child, ended } = start(folder);
  await input.write(GOOD);
  await untilTemporary(folder, (size) => size > 0);
  child.kill('SIGINT');
  await untilTemporary(folder, (size) => size === undefined);
  await input.close();
  expect(await ended).toMatchObject({ code: 130, stdout: '', stderr: '' });
  expect(filesIn(folder)).toEqual({ out: 'old' });
});

test('a rename that fails exits 1, claims no success and leaves no temporary file', async () => {
  const folder = tempFolder();
  const input = await namedPipe(join(folder, 'in'));
  const { ended } = start(folder);
  await untilTemporary(folder, (size) => size === 0);
  mkdirSync(join(folder, 'out'));
  await input.close();
  expect(await ended).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('Cannot write out'),
  });
  expect(filesIn(folder)).toEqual({});
});
