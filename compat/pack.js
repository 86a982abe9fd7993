// Global set-up: packs the package once, for every test that installs it.

import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export default function pack(project) {
  const folder = mkdtempSync(join(tmpdir(), 'tenure-'));
  const name = execFileSync('npm', ['pack', '--silent', '--pack-destination', folder], {
    encoding: 'utf8',
  });
  project.provide('tarball', join(folder, name.trim()));
  return () => rmSync(folder, { recursive: true });
}
