// The fixtures that a file or a worker shares.

import type { Resource } from '../index.js';
import { builtin } from '../platform.js';
import { FixtureScope } from './fixture-scope.js';
import { hookTimeout, isLastOfWorker } from './internals.js';
import { currentFile, type File } from './peer.js';
import { throwAny } from './reporter.js';

/** The files that will call {@link endShared}. */
export const guardedFiles = new WeakSet<File>();

const WORKER = {};

/** The scope of each file, and that of the worker. */
const scopes = new WeakMap<object, FixtureScope>();

/**
 * Vitest adds each worker fixture to a context as it opens. For each context, this is how many keys
 * it would have if none but Tenure's had opened since the first of those.
 */
const expectedKeys = new Map<object, number>();

/** Sets up and tears down a fixture that a file or a worker shares. */
export async function share<T>(
  sharing: 'file' | 'worker',
  name: string,
  resource: Resource<T>,
  context: object,
  use: (value: T) => Promise<void>,
): Promise<void> {
  const file = currentFile() as File;
  // In a vm pool, vitest makes a file fixture of a worker's.
  const owner = sharing === 'file' || file.pool?.startsWith('vm') ? file : WORKER;
  if (owner === file && !guardedFiles.has(file)) warnUnguarded();
  const fixtures = scopes.get(owner) ?? new FixtureScope(sharing, hookTimeout());
  scopes.set(owner, fixtures);

  const opened = await fixtures.open(name, resource);
  if (owner === WORKER) {
    expectedKeys.set(context, (expectedKeys.get(context) ?? Object.keys(context).length) + 1);
  }
  await fixtures.lend(opened, use);
  if (fixtures.inUse > 0 || (owner === file && guardedFiles.has(file))) return;
  const errors = await end(owner);
  if (owner === WORKER) await printAtExit(errors);
  throwAny(errors);
}

/**
 * Ends a file's fixtures, and gives their errors and the worker's so far. Vitest stops a worker only
 * after the run has been judged, so the worker's end here too, where that is safe.
 */
export async function endShared(file: File): Promise<unknown[]> {
  const errors = await end(file);
  const worker = scopes.get(WORKER);
  if (!worker) return errors;
  // A fixture of vitest's own that opened later may need Tenure's for its teardown.
  const isNeeded = [...expectedKeys].some(([context, keys]) => Object.keys(context).length > keys);
  const isOver = worker.inUse === 0 || (isLastOfWorker(file) && !isNeeded);
  return [...errors, ...(isOver ? await end(WORKER) : worker.takeErrors())];
}

async function end(owner: object): Promise<unknown[]> {
  const fixtures = scopes.get(owner);
  scopes.delete(owner);
  return (await fixtures?.end()) ?? [];
}

/** Past vitest's console, which has closed by the time that a worker stops. */
async function printAtExit(errors: readonly unknown[]): Promise<void> {
  const util = builtin('node:util') as typeof import('node:util') | undefined;
  for (const error of errors) {
    const parts = ['[tenure] A fixture failed as its worker stopped:', error];
    if (util) await new Promise((done) => process.stderr.write(`${util.format(...parts)}\n`, done));
    else console.error(...parts);
  }
}

let hasWarned = false;

function warnUnguarded(): void {
  if (hasWarned) return;
  hasWarned = true;
  console.error(
    '[tenure] This runner does not tell of the end of each file, so a file fixture stays open if an ' +
      'afterAll hook throws. Call fixture() in the test file itself, or turn isolate on.',
  );
}
