import { once } from 'node:events';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Pool } from 'tenure';
import { test } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { writeFiles } from '../../test/support/process.js';
import { advance, collector, failureOf } from '../../test/support/steer.js';
import { folder, recipe, until } from './support.js';

const { call, thread } = await recipe('threads.ts');

writeFiles(folder, {
  'thread.js': `
    import { parentPort, threadId } from 'node:worker_threads';
    parentPort.on('message', ({ action, began }) => {
      if (began) Atomics.store(began, 0, 1);
      if (action === 'throw') throw new Error('bad input');
      if (action === 'exit') process.exit(0);
      if (action === 'spin') for (;;);
      parentPort.postMessage(threadId);
    });`,
});

/** A pool of one thread, so that the next call shows whether that was lent again. */
function poolOfOne(scope, file = 'thread.js') {
  const { errors, onError } = collector();
  const workers = [];
  const open = thread(pathToFileURL(join(folder, file)));
  const pool = scope.use(
    new Pool((own) => workers[workers.push(open(own)) - 1], { max: 1, onError }),
  );
  const ask = (input = {}, options = {}) => scope.spawn(call(pool, input), options);
  /** Starts a call that never ends, and waits until the thread is in it. */
  async function spin(options) {
    const began = new Int32Array(new SharedArrayBuffer(4));
    const task = ask({ action: 'spin', began }, options);
    const failure = failureOf(task);
    await until(() => Atomics.load(began, 0));
    return { task, failure };
  }
  return { pool, workers, errors, ask, spin };
}

const isGone = (worker) => worker.threadId === -1;

test('calls take turns on a thread, and the close ends it', async ({ scope }) => {
  const { pool, workers, errors, ask } = poolOfOne(scope);
  const ids = await Promise.all([ask(), ask(), ask()]);
  expect(ids).toEqual(Array(3).fill(workers[0].threadId));
  await pool.disposeAsync();
  expect([workers.map(isGone), errors]).toEqual([[true], []]);
});

test.for([
  ['throw', 'bad input'],
  ['exit', 'The thread exited with 0.'],
])('a crash (%s) reaches the holder, and the next gets a new thread', async (row, { scope }) => {
  const [action, message] = row;
  const { workers, errors, ask } = poolOfOne(scope);
  const [error, id] = await Promise.all([failureOf(ask({ action })), ask()]);
  expect([error.message, id, errors]).toEqual([message, workers[1].threadId, [error]]);
});

test('a thread that crashes while idle is reported, and not lent again', async ({ scope }) => {
  const { workers, errors, ask } = poolOfOne(scope);
  await ask();
  workers[0].postMessage({ action: 'throw' });
  await once(workers[0], 'error');
  expect(await ask()).toBe(workers[1].threadId);
  expect(errors).toMatchObject([{ message: 'bad input' }]);
});

test('a module that cannot load fails the call', async ({ scope }) => {
  const { ask } = poolOfOne(scope, 'missing.js');
  expect((await failureOf(ask())).code).toMatch('MODULE_NOT_FOUND');
});

test('a thread that timed out is terminated, and not lent again', async ({ scope }) => {
  const { workers, errors, ask, spin } = poolOfOne(scope);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const { failure } = await spin({ timeout: 100_000 });
  await advance(100_000);
  expect((await failure).code).toBe('TENURE_TIMEOUT');
  expect(await ask()).toBe(workers[1].threadId);
  expect([workers.map(isGone), errors]).toEqual([[true, false], []]);
});

test('a caller who waits behind a cancelled call gets a new thread', async ({ scope }) => {
  const { workers, errors, ask, spin } = poolOfOne(scope);
  const { task, failure } = await spin();
  const next = ask();
  task.cancel();
  expect([await next, (await failure).name]).toEqual([workers[1].threadId, 'AbortError']);
  expect([workers.map(isGone), errors]).toEqual([[true, false], []]);
});

test('an input that cannot be cloned fails the call, and costs no thread', async ({ scope }) => {
  const { ask } = poolOfOne(scope);
  const id = await ask();
  expect([(await failureOf(ask(() => {}))).name, await ask()]).toEqual(['DataCloneError', id]);
});
