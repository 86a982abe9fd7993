import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Bridge } from 'tenure/sync';
import { tempFolder } from '../support/process.js';

export const LAB = new URL('./modules/lab.js', import.meta.url);
export const openLab = (options) => new Bridge(LAB, options);

/** How a script in a child process begins. */
export const PRELUDE = `import { Bridge } from 'tenure/sync'; const LAB = ${JSON.stringify(LAB)};`;

/** A file in which the lab's counters note their release. */
export function journal() {
  const file = join(tempFolder({ journal: '' }), 'journal');
  return { file, released: () => readFileSync(file, 'utf8') };
}
