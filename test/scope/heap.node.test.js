import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';

test.for([
  [
    'tasks that all throw one error',
    'scope.spawn(() => scope.spawn(() => Promise.reject(constant))).catch(() => {})',
  ],
  ['groups', 'scope.all([() => {}, () => {}])'],
  ['tasks with a grace and a signal', 'scope.spawn(() => {}, { grace: 1000, signal })'],
  ['actions that are withdrawn', 'scope.onCancel(() => {})[Symbol.dispose]()'],
])('the heap stays flat over 100,000 %s', { tags: 'slow' }, async ([, step]) => {
  const { stdout, stderr } = await runScript(
    `import { Scope } from 'tenure';
    const scope = new Scope();
    const { signal } = new AbortController();
    const constant = new Error('the circuit is open');
    const heapAfter = async (batches) => {
      for (let i = 0; i < batches; i++) {
        await Promise.all(Array.from({ length: 1000 }, () => ${step}));
        await new Promise(setImmediate);
      }
      gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heapAfter(10);
    console.log(await heapAfter(100) - before, scope.disposed, signal.aborted, constant.name);`,
    ['--expose-gc'],
  );
  expect(stderr).toBe('');
  expect(Number.parseInt(stdout)).toBeLessThan(1_000_000);
});
