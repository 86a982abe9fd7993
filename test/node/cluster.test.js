import { expect, test } from 'vitest';
import { startNode } from '../support/process.js';

async function runCluster(action, env) {
  const { stdout, stderr } = await startNode(['test/node/support/worker.js', action], { env })
    .ended;
  return { stderr, lines: stdout.trim().split('\n').toSorted() };
}

const WHOLE = ['received 3', 'received 32000000'];

test.for([
  ['gets SIGTERM', 'SIGTERM', false, 'rr'],
  ['is disconnected by its primary', 'disconnect', true, 'rr'],
  ['is disconnected from a shared socket', 'disconnect', true, 'none'],
  ['disconnects itself', 'leave', true, 'rr'],
  ['stops its own host', 'stop', false, 'rr'],
])(
  'a worker that %s finishes its responses, releases all and exits 0',
  async ([, action, onPurpose, policy]) => {
    expect(await runCluster(action, { NODE_CLUSTER_SCHED_POLICY: policy })).toEqual({
      stderr: '',
      lines: ['closed true', ...WHOLE, `worker exited 0 ${onPurpose}`],
    });
  },
);

test('a worker that disconnects itself waits for the answer of a busy primary', async () => {
  expect(await runCluster('leave early')).toEqual({
    stderr: '',
    lines: ['closed true', 'worker exited 0 true'],
  });
});

test('one that never gets to ask its primary exits 0 before the exit is forced', async () => {
  expect(await runCluster('leave aside')).toEqual({ stderr: '', lines: ['worker exited 0 false'] });
});

test('a worker that fails exits 1, and its primary does not take that for intended', async () => {
  const { lines, stderr } = await runCluster('crash');
  expect(lines).toEqual(['closed false', ...WHOLE, 'worker exited 1 false']);
  expect(stderr).not.toMatch('Exiting');
});

test('a worker whose primary has died releases everything', async () => {
  expect(await runCluster('die')).toEqual({ stderr: '', lines: ['closed true'] });
});
