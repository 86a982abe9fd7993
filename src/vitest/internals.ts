// All that the adapter needs of vitest and finds in no public API. Each says what happens without it.

import { TestRunner, type File, type Test } from './peer.js';

interface VitestGlobals {
  __vitest_worker__?: {
    config?: { hookTimeout?: number; isolate?: boolean; maxWorkers?: number };
    ctx?: { files?: { filepath?: string }[] };
  };
}

const globals = globalThis as VitestGlobals;

/** Without the worker's state, vitest's default. */
export function hookTimeout(): number {
  return globals.__vitest_worker__?.config?.hookTimeout ?? 10_000;
}

/** Whether the worker is sure to run no file after this one. Without its state, it is not. */
export function isLastOfWorker({ filepath }: File): boolean {
  const { config, ctx } = globals.__vitest_worker__ ?? {};
  if (config?.isolate) return true;
  // A lone worker is given all of a project's files at once. Any other gets one at a time.
  const files = ctx?.files ?? [];
  return config?.maxWorkers === 1 && files.length > 1 && files.at(-1)?.filepath === filepath;
}

/**
 * Takes back a test's `skip()`, after which vitest would drop its errors.
 *
 * @returns False if the test is skipped in some way that this does not know.
 */
export function unskip(task: Test): boolean {
  const result = task.result as { state: string; pending?: boolean } | undefined;
  if (!result?.pending) return result?.state !== 'skip';
  result.pending = false;
  return true;
}

/** Whether a test has an `aroundEach` hook. If that cannot be told, it may have. */
export function mayHaveAroundEach({ suite, file }: Test): boolean {
  const blocks: Parameters<typeof TestRunner.getSuiteHooks>[0][] = [file];
  for (let block = suite; block; block = block.suite) blocks.push(block);
  return blocks.some((block) => TestRunner.getSuiteHooks?.(block)?.aroundEach?.length !== 0);
}

/**
 * Calls `action` as each later file begins to be collected. With `isolate: false` a module is
 * evaluated once for all of a worker's files, and vitest has no hook that spans them. Under a runner
 * that has no such method, it is never called.
 */
export function beforeLaterFiles(action: () => void): void {
  const runner = TestRunner.prototype as Partial<InstanceType<typeof TestRunner>>;
  const { importFile } = runner;
  if (!importFile) return;
  runner.importFile = function (...args) {
    action();
    return importFile.apply(this, args);
  };
}
