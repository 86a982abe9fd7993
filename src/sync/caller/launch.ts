import { runInThisContext } from 'node:vm';
import { getEnvironmentData, setEnvironmentData, Worker } from 'node:worker_threads';
import { DeadlockError } from '../../errors/classes.js';
import { shorten } from '../../errors/text.js';
import { ANCESTRY_KEY, type Ancestry, type WorkerData } from '../wire/protocol.js';
import source from '../worker/main.js?source';
import { flagsWithoutLastPreload, startWithAccepted } from './flags.js';
import type { Launch } from './settings.js';

type Link = Pick<WorkerData, 'memory' | 'port' | 'outputPort'>;

const MOST_NESTED = 8;

// An ES module, because Node runs no `--import` preload for a worker made from a script. It is kept
// short, since Node quotes it in errors.
const ENTRY =
  'data:text/javascript,' +
  'const r=process.getBuiltinModule;' +
  "r('vm').compileFunction(r('worker_threads').workerData.source,['require','importModule']," +
  "{filename:'tenure:worker'})(r,u=>import(u))";

/** Starts a worker, and gives it its ends of the link. */
export function launchWorker(launch: Launch, link: Link): Worker {
  const above = getEnvironmentData(ANCESTRY_KEY) as Ancestry | undefined;
  const depth = (above?.depth ?? 0) + 1;
  if (depth > MOST_NESTED) {
    throw new DeadlockError(
      `Loading ${shorten(launch.url)} starts workers without end. Call the bridge from another module than the one it loads.`,
    );
  }

  const flags = above?.isPreloading ? flagsWithoutLastPreload() : undefined;
  const workerData: WorkerData = {
    ...link,
    source,
    url: launch.url,
    closeTimeout: launch.closeTimeout,
    env: flags || isEnvReplaced() ? { ...process.env } : undefined,
  };
  const start = (execArgv?: string[]): Worker =>
    new Worker(new URL(ENTRY), {
      workerData,
      transferList: [link.port, link.outputPort],
      resourceLimits: launch.resourceLimits,
      // Given either, Node parses the options afresh and inherits none.
      ...(execArgv && { execArgv, env: { ...process.env, NODE_OPTIONS: '' } }),
    });
  setEnvironmentData(ANCESTRY_KEY, { depth, isPreloading: true } satisfies Ancestry);
  try {
    return flags ? startWithAccepted(flags, start) : start();
  } finally {
    setEnvironmentData(ANCESTRY_KEY, above);
  }
}

/** A thread inherits the real environment, for which Jest and many tests put in a plain object. */
function isEnvReplaced(): boolean {
  const real = runInThisContext('process') as NodeJS.Process;
  return process.env !== real.env || Object.getPrototypeOf(process.env) === Object.prototype;
}
