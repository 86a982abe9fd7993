// Stands in for a vitest whose internals have moved, by hiding them from the adapter alone.

import { createRequire } from 'node:module';
import { TestRunner, vi } from 'vitest';
import { never, noted, raise } from './support.js';

function hide(object, key) {
  const value = object[key];
  const isAdapter = () => new Error().stack.split('\n')[3].includes('node_modules/tenure/');
  Object.defineProperty(object, key, { get: () => (isAdapter() ? undefined : value) });
}
const timers = Object.getOwnPropertySymbols(globalThis).find((key) =>
  key.description.includes('SAFE_TIMERS'),
);
hide(globalThis, timers);
hide(TestRunner, 'getSuiteHooks');
hide(TestRunner.prototype, 'importFile');
const state = globalThis.__vitest_worker__;
let isStateHidden = true;
Object.defineProperty(globalThis, '__vitest_worker__', {
  get: () => {
    const isAdapter = new Error().stack.split('\n')[2].includes('node_modules/tenure/');
    return isAdapter && isStateHidden ? undefined : state;
  },
});

vi.useFakeTimers();
const { fixture, test } = createRequire(import.meta.url)('tenure/vitest');

const it = test.extend({ worker: fixture(noted('blind worker'), { scope: 'worker' }) });
it('without the state', ({ scope, worker }) => scope.forget(raise(worker), { name: 'audit' }));
test('without the flag of a skip', ({ scope, skip, task }) => {
  scope.defer(raise('after the skip'));
  scope.onCancel(() => delete task.result.pending);
  // So that the next test has this run's short hookTimeout.
  isStateHidden = false;
  skip();
});
test('without the real timers', ({ scope }) => scope.defer(never));
test.afterAll(() => void (isStateHidden = true));
