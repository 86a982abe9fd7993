import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, startNode } from '../support/process.js';

test.for(['test/types', 'examples'])(
  '%s compiles against the built declarations',
  async (project) => {
    const result = await startNode(['node_modules/typescript/bin/tsc', '-p', project]).ended;
    expect(result).toMatchObject({ code: 0, stdout: '' });
  },
);

test('the public types hold no any, nothing internal and nothing undocumented', () => {
  for (const file of readdirSync(join(ROOT, 'etc'))) {
    expect(readFileSync(join(ROOT, 'etc', file), 'utf8')).not.toMatch(
      /\bany\b(?!<)|Lifetime|undocumented\)\nexport/,
    );
  }
});
