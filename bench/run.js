// Runs every group, or those named: npm run bench -- core bridge
// Each group has a process of its own, so that none inherits another's heap or compiled code.

import { execFileSync } from 'node:child_process';
import { availableParallelism, cpus } from 'node:os';
import { fileURLToPath } from 'node:url';

const GROUPS = ['core', 'streams', 'scale', 'lease', 'host', 'request', 'bundle', 'bridge'];
const chosen = process.argv.length > 2 ? process.argv.slice(2) : GROUPS;
const unknown = chosen.find((group) => !GROUPS.includes(group));
if (unknown) throw new Error(`There is no group "${unknown}". Choose from ${GROUPS.join(', ')}.`);

console.log(`Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0].model}`);
for (const group of chosen) {
  const file = fileURLToPath(new URL(`${group}.js`, import.meta.url));
  execFileSync(process.execPath, ['--expose-gc', file], { stdio: 'inherit' });
}
