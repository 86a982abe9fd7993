// Projects like users', with the packed package installed by npm.

import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, inject } from 'vitest';
import { ROOT, tempFolder, writeFiles } from '../test/support/process.js';

export const tarball = inject('tarball');

export const NODES = {
  20: 'compat/node_modules/node20/bin/node',
  22: 'compat/node_modules/node22/bin/node',
  24: 'node_modules/node/bin/node',
  26: 'compat/node_modules/node26/bin/node',
};

/** A package at the version that the checkout has. */
export const versionOf = (name) =>
  `${name}@${JSON.parse(readFileSync(join(ROOT, 'node_modules', name, 'package.json'), 'utf8')).version}`;

function add(cwd, packages) {
  execFileSync('npm', ['install', '--prefer-offline', '--no-audit', ...packages], {
    cwd,
    stdio: 'pipe',
  });
}

/** A project of ES modules, removed when the test ends. */
export function install(...packages) {
  const folder = tempFolder({ 'package.json': '{ "type": "module" }' });
  add(folder, packages);
  return folder;
}

/**
 * A project for a block of tests. It has these packages first, and then gets the tarball. Gives a
 * function that writes files there and runs a version of Node.
 */
export function projectWith(packages, manifest = {}) {
  let cwd;
  beforeAll(() => {
    cwd = mkdtempSync(join(tmpdir(), 'tenure-'));
    writeFiles(cwd, { 'package.json': JSON.stringify(manifest) });
    add(cwd, packages);
    add(cwd, [tarball]);
  });
  afterAll(() => rmSync(cwd, { recursive: true }));

  return (node, args, files = {}) => {
    writeFiles(cwd, files);
    const { status, stdout, stderr } = spawnSync(join(ROOT, NODES[node]), args, {
      cwd,
      env: { ...process.env, NO_COLOR: '1' },
      encoding: 'utf8',
      timeout: 300_000,
    });
    return { code: status, output: stdout + stderr };
  };
}

/** What a run of Jest or vitest gives if it has this many tests, and all pass. */
export const passed = (count) => ({
  code: 0,
  output: expect.stringMatching(new RegExp(`Tests:? +${count} passed`)),
});
