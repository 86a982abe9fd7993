// The examples of docs/mistakes.md, with the database that they take for granted.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { saveBlocks } from './pages.js';
import { ROOT, writeFiles } from './process.js';

const DB = `import { sleep, type Scope } from 'tenure';

export const log: string[] = [];
export type Db = ReturnType<typeof transaction>;

export function transaction(scope: Scope) {
  scope.onExit(({ ok }) => log.push(ok ? 'commit' : 'rollback'));
  const read = () => sleep(0).then(() => log.push('read'));
  async function write(row: string) {
    await sleep(0);
    if (row === 'bad') throw new Error('a bad row');
    log.push('wrote ' + row);
  }
  return scope.adopt({ read, write }, () => {});
}`;

export function saveMistakes(folder) {
  const path = saveBlocks('docs/mistakes.md', folder);
  writeFiles(path, { 'db.ts': DB });
  return path;
}

export const lintRules = JSON.parse(
  /^```json\n([^]*?)^```$/m.exec(readFileSync(join(ROOT, 'docs/mistakes.md'), 'utf8'))[1],
);

/** The file, rule and line of each mistake that the page says a linter catches. */
export const lintFindings = [
  ['all.ts', 'no-restricted-properties', 5],
  ['const.ts', 'no-restricted-syntax', 6],
  ['return.ts', 'return-await', 8],
];
