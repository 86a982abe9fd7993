import { spawn, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, createReadStream, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  filesIn,
  imported,
  MAIN,
  namedPipe,
  ndjson,
  untilTemporary,
  user,
} from '../test/support/import.js';
import { startNode, tempFolder } from '../test/support/process.js';

test('200 MB pass through a 64 MB heap, whole and in order', async () => {
  const cwd = tempFolder();
  const expected = createHash('sha256');
  const more = { name: 'Zoë', bio: 'x'.repeat(340) };
  let count = 0;
  for (let size = 0; size < 200e6;) {
    const rows = Array.from({ length: 1000 }, () => user(count++, more));
    const bytes = Buffer.from(ndjson(rows));
    appendFileSync(join(cwd, 'in'), bytes);
    expected.update(ndjson(rows.map(imported)));
    size += bytes.length;
  }

  const { ended } = startNode(['--max-old-space-size=64', MAIN, 'in', 'out'], { cwd });
  expect(await ended).toMatchObject({
    code: 0,
    stdout: `Rows written to out: ${count}\n`,
    stderr: '',
  });
  const actual = createHash('sha256');
  for await (const chunk of createReadStream(join(cwd, 'out'))) actual.update(chunk);
  expect(actual.digest('hex')).toBe(expected.digest('hex'));
  expect(readdirSync(cwd).sort()).toEqual(['in', 'out']);
});

const hasScript = spawnSync('script', ['--version'], { encoding: 'utf8' }).stdout?.includes(
  'util-linux',
);

describe.skipIf(!hasScript)('on a terminal', () => {
  const CLEAR_LINE = '\r\x1b[K';

  /** Starts an import from a pipe, and waits until its progress line has counted two rows. */
  async function startOnTerminal() {
    const cwd = tempFolder({ out: 'old' });
    const input = await namedPipe(join(cwd, 'in'));
    const terminal = spawn('script', ['-qec', 'exec "$NODE" "$MAIN" in out', '/dev/null'], {
      cwd,
      env: { ...process.env, SHELL: '/bin/sh', NO_COLOR: '1', NODE: process.execPath, MAIN },
    });
    onTestFinished(() => void terminal.kill('SIGKILL'));
    let sent = '';
    terminal.stdout.setEncoding('utf8').on('data', (text) => (sent += text));
    const ended = once(terminal, 'close').then(([code]) => {
      // Of each line, only what came after it was last cleared is still to be seen.
      const lines = sent.split('\r\n').map((line) => line.split(CLEAR_LINE).at(-1));
      return { code, screen: lines.join('\n'), files: filesIn(cwd) };
    });
    const shows = (text) => vi.waitFor(() => expect(sent).toContain(CLEAR_LINE + text), 20_000);

    await shows('0 rows, 0 MB');
    await input.write(ndjson([user(1), user(2)]));
    await shows('2 rows, 0 MB');
    return { cwd, input, keyboard: terminal.stdin, ended };
  }

  test('the progress line gives way to the result', async () => {
    const { input, ended } = await startOnTerminal();
    await input.close();
    expect(await ended).toEqual({
      code: 0,
      screen: 'Rows written to out: 2\n',
      files: { out: ndjson([user(1), user(2)].map(imported)) },
    });
  });

  test('the progress line gives way to the error of a bad row', async () => {
    const { input, ended } = await startOnTerminal();
    await input.write('[]\n');
    await input.close();
    expect(await ended).toEqual({
      code: 1,
      screen: expect.stringMatching(/^\[tenure\] \S+ failed: Line 3: not a JSON object\.\n$/),
      files: { out: 'old' },
    });
  });

  test('a typed Ctrl+C clears the progress line, exits 130 and changes no file', async () => {
    const { cwd, input, keyboard, ended } = await startOnTerminal();
    keyboard.write('\x03');
    await untilTemporary(cwd, (size) => size === undefined);
    await input.close();
    expect(await ended).toEqual({ code: 130, screen: '', files: { out: 'old' } });
  });
});
