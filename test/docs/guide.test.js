import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compile, saveBlocks } from '../support/pages.js';
import { ROOT, startNode, writeFiles } from '../support/process.js';

const cwd = saveBlocks('docs/guide.md', 'build/guide');

function takeJournal() {
  const lines = readFileSync(join(cwd, 'notes.txt'), 'utf8').trim().split('\n');
  rmSync(join(cwd, 'notes.txt'));
  return lines;
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

test('the guide compiles', async () => {
  expect(await compile(cwd)).toMatchObject({ code: 0, stdout: '' });
});

test('its script closes the journal last', async () => {
  expect(await startNode(['script.ts'], { cwd }).ended).toMatchObject({ code: 0, stderr: '' });
  expect(takeJournal()).toEqual(['opened', 'one', 'two', 'three', 'closed']);
});

test('its service loses no note at SIGTERM', async () => {
  const port = await freePort();
  const { child, printed, ended } = startNode(['main.ts'], { cwd, env: { PORT: port } });
  await printed(/api started/);
  await fetch(`http://127.0.0.1:${port}`, { method: 'POST', body: 'milk' });
  child.kill('SIGTERM');
  expect(await ended).toMatchObject({ code: 0, stderr: '' });
  expect(takeJournal()).toEqual(['opened', 'milk', 'indexed milk', 'closed']);
});

test('its test passes', async () => {
  writeFiles(cwd, { 'vitest.config.js': 'export default {};' });
  const result = await startNode([join(ROOT, 'node_modules/vitest/vitest.mjs'), 'run'], { cwd })
    .ended;
  expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining('1 passed') });
});
