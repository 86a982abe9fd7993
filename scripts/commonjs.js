// Converts the built ES modules file by file, so that the CommonJS entries share the same chunks.

import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { formatMessagesSync, transformSync } from 'esbuild';

const CHUNK_IMPORT = /from "\.\/(chunk-\w+)\.js";$/gm;

/** Writes these entries of dist/, and the chunks that they reach, to dist-cjs/. */
export function writeCommonJs(entries) {
  mkdirSync('dist-cjs', { recursive: true });
  const names = new Set(entries);
  for (const name of names) {
    const sourcefile = `dist/${name}.js`;
    const source = readFileSync(sourcefile, 'utf8').replace(CHUNK_IMPORT, (_, chunk) => {
      names.add(chunk);
      return `from "./${chunk}.cjs";`;
    });
    const { code, warnings } = transformSync(source, {
      sourcefile,
      format: 'cjs',
      platform: 'node',
      banner: '"use strict";',
    });
    // Such as for import.meta, which would silently be empty.
    if (warnings.length > 0) {
      throw new Error(formatMessagesSync(warnings, { kind: 'error' }).join(''));
    }
    writeFileSync(`dist-cjs/${name}.cjs`, code);
  }
}
