// Helpers that start real processes.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Starts Node. It is killed when the test ends, if it is still there. */
export function startNode(args, { input, cwd = ROOT, env } = {}) {
  const child = spawn(process.execPath, args, {
    cwd,
    env: { ...process.env, NO_COLOR: '1', ...env },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdin.end(input);
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => (output[stream] += text));
  }
  const ended = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));

  /** Waits for stdout to match, and gives the match. */
  async function printed(pattern) {
    const tooLate = ended.then(({ stdout, stderr }) => stdout + stderr);
    while (!pattern.test(output.stdout)) {
      const next = await Promise.race([once(child.stdout, 'data'), tooLate]);
      if (typeof next === 'string') throw new Error(`Ended without printing ${pattern}:\n${next}`);
    }
    return pattern.exec(output.stdout);
  }
  return { child, ended, printed };
}

/** Starts an ES module, given as text, that can import `tenure`. */
export function startScript(source, flags = [], options = {}) {
  return startNode([...flags, '--input-type=module'], { ...options, input: source });
}

export const runScript = (...args) => startScript(...args).ended;

/** A folder with these files, removed when the test ends. */
export function tempFolder(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'tenure-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  writeFiles(folder, files);
  return folder;
}

export function writeFiles(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}
