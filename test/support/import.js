// What the quick and the slow tests of examples/import share.

import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { ROOT } from './process.js';

export const MAIN = join(ROOT, 'examples/import/main.ts');

export const sha256 = (text) => createHash('sha256').update(text).digest('hex');

export const user = (id, more) => ({ id, email: `user${id}@example.com`, ...more });

export const imported = (row) => ({ ...row, avatar: sha256(row.email) });

export const ndjson = (rows) => rows.map((row) => `${JSON.stringify(row)}\n`).join('');

/** The text of every regular file in a folder, by name. */
export function filesIn(folder) {
  const files = readdirSync(folder, { withFileTypes: true }).filter((entry) => entry.isFile());
  return Object.fromEntries(
    files.map(({ name }) => [name, readFileSync(join(folder, name), 'utf8')]),
  );
}

/** Makes a named pipe. Its reader gets what is written to the result, and an end once that closes. */
export async function namedPipe(path) {
  execFileSync('mkfifo', [path]);
  const pipe = await open(path, 'r+');
  onTestFinished(() => pipe.close());
  return pipe;
}

/** Waits until `accepts` takes the size of the temporary file, which is undefined if there is none. */
export function untilTemporary(folder, accepts) {
  const size = () => {
    const name = readdirSync(folder).find((each) => each.endsWith('.tmp'));
    return name && statSync(join(folder, name), { throwIfNoEntry: false })?.size;
  };
  return vi.waitUntil(() => accepts(size()), { timeout: 20_000, interval: 10 });
}
