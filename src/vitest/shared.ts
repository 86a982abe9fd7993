import type { Resource } from '../index.js';
import { Scope } from '../scope/scope.js';
import { Keeper } from './keeper.js';
import { aroundAll, TestRunner } from './peer.js';
import { hookTimeout, isInWorker } from './runtime.js';

type Sharing = 'file' | 'worker';

/** The scopes of this worker, and of the file that it is running. */
const keepers: { [K in Sharing]?: Keeper } = {};
const guarded = new WeakSet<object>();

/** Sets up and tears down a fixture that a file or a worker shares. */
export async function share<T>(
  sharing: Sharing,
  name: string,
  resource: Resource<T>,
  use: (value: T) => Promise<void>,
): Promise<void> {
  const keeper = (keepers[sharing] ??= new Keeper(sharing, hookTimeout()));
  await keeper.lend(await keeper.open(name, resource), use);
  if (keeper.inUse === 0) await end(sharing);
}

async function end(sharing: Sharing): Promise<void> {
  const keeper = keepers[sharing];
  delete keepers[sharing];
  await keeper?.end();
}

/**
 * Ends, after the file that is being collected, what vitest would leave open: a set-up that failed
 * or hung, and the teardowns that it skips once a hook or another teardown has thrown.
 */
export function guardFile(): void {
  if (!isInWorker() || TestRunner.getCurrentTest()) return;
  const { suite, file } = TestRunner.getCurrentSuite();
  if ((suite && suite !== file) || guarded.has(file)) return;
  guarded.add(file);
  aroundAll(async (runFile) => {
    await Scope.run(async (scope) => {
      // If the worker has fixtures in use, the last of those to be torn down ends it.
      scope.defer(() => keepers.worker?.inUse === 0 && end('worker'));
      scope.defer(() => end('file'));
      await runFile();
    });
  }, 0);
}
