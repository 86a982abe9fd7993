// Installs and builds whatever is missing or out of date, so that any script works in a fresh
// clone. Each argument is a folder with a package.json of its own to install too.

import { execSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const npm = (command, cwd) => execSync(`npm ${command}`, { cwd, stdio: 'inherit' });

for (const folder of ['.', ...process.argv.slice(2)]) {
  const installedAt = changedAt(join(folder, 'node_modules/.package-lock.json'));
  // npm writes the two files in the same second, in either order.
  if (changedAt(join(folder, 'package-lock.json')) > installedAt + 1000)
    npm('ci --include=dev --loglevel=error', folder);
}

const filesIn = (folder) =>
  readdirSync(folder, { recursive: true }).map((file) => join(folder, file));
const inputs = [...filesIn('src'), ...filesIn('scripts'), 'tsup.config.js', 'tsconfig.json'];
const builtAt = existsSync('dist') && existsSync('dist-cjs') ? changedAt('build/done') : 0;
if (inputs.some((file) => changedAt(file) > builtAt)) npm('run build');
