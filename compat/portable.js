// The tests of the portable entry, for places where vitest does not run them.

import { globSync } from 'node:fs';
import { build } from 'esbuild';
import { expect } from 'vitest';
import { ROOT } from '../test/support/process.js';

export const PORTABLE = ['scope', 'lazy', 'lease', 'host', 'time', 'errors'].map(
  (folder) => `test/${folder}/`,
);
export const PASSED = { ran: expect.toSatisfy((count) => count > 150), failures: [] };

/** The portable tests as one script, which passes their results to `report`. */
export async function bundleTests(report, options) {
  const files = globSync(
    PORTABLE.map((folder) => `${folder}*.test.js`),
    { cwd: ROOT },
  );
  const imports = files
    .filter((file) => !file.includes('.node.'))
    .map((file) => `import './${file}';`);
  const contents = `${imports.join('')} import { runAll } from 'vitest'; runAll().then(${report});`;
  const alias = { vitest: './compat/harness.js' };
  const stdin = { contents, resolveDir: ROOT };
  return await build({
    stdin,
    absWorkingDir: ROOT,
    alias,
    bundle: true,
    // The package says that its files have no side effects, but declaring a test is one.
    ignoreAnnotations: true,
    keepNames: true,
    target: 'es2022',
    logLevel: 'error',
    ...options,
  });
}
