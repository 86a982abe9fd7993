// Vitest leaves open a set-up that failed or hung, and skips teardowns once a hook or another
// teardown has thrown. What it leaves is ended here, in a hook around each file.

import { Attempt } from './attempt.js';
import { beforeLaterFiles } from './internals.js';
import { aroundAll, currentFile, TestRunner, type File } from './peer.js';
import { hiddenIn, throwAny } from './reporter.js';
import { endShared, guardedFiles } from './shared.js';

/** Guards the file that is being collected, unless that is in one of its blocks, or over. */
export function guardFile(): void {
  const file = currentFile();
  if (!file || file.result || guardedFiles.has(file)) return;
  if ((TestRunner.getCurrentSuite().suite ?? file) !== file) return;
  guardedFiles.add(file);
  aroundAll(async (runFile) => {
    await runFile();
    const ofHooks = hiddenInHooksOf(file);
    throwAny([...ofHooks, ...(await Attempt.endAll()), ...(await endShared(file))]);
  }, 0);
}

/** What the reporter did not show of the chains that a block's hooks threw. The block is over. */
function hiddenInHooksOf({ result, tasks }: Pick<File, 'result' | 'tasks'>): unknown[] {
  const errors = result?.errors ?? [];
  return [
    ...errors.flatMap((error) => hiddenIn(error, errors)),
    ...tasks.flatMap((task) => (task.type === 'suite' ? hiddenInHooksOf(task) : [])),
  ];
}

/** Guards this file, and every later one of the worker. */
export function guardFiles(): void {
  guardFile();
  beforeLaterFiles(guardFile);
}
