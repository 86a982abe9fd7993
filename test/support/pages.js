import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, startNode, writeFiles } from './process.js';

/** Saves the `typescript` blocks of a page in a folder of the checkout, each under its first line. */
export function saveBlocks(page, folder) {
  const blocks = readFileSync(join(ROOT, page), 'utf8').matchAll(
    /^```typescript\n(\/\/ (\S+)\n[^]*?)^```$/gm,
  );
  const path = join(ROOT, folder);
  rmSync(path, { recursive: true, force: true });
  writeFiles(path, {
    ...Object.fromEntries(Array.from(blocks, ([, code, name]) => [name, code])),
    'tsconfig.json': JSON.stringify({
      extends: join(ROOT, 'examples/tsconfig.json'),
      include: ['.'],
      exclude: [],
    }),
  });
  return path;
}

/** Gives the exit code and the output of the type checker on a folder. */
export const compile = (folder) =>
  startNode(['node_modules/typescript/bin/tsc', '-p', folder]).ended;
