import { every, sleep } from 'tenure';
import { fixture, test } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { never, raise } from './support.js';

test('a forgotten task fails', ({ scope }) => scope.forget(raise('forgotten')));
test('a task and the body fail', ({ scope }) => (
  scope.forget(raise('forgotten')),
  raise('body')()
));
test('a spawned task fails', ({ scope }) => void scope.spawn(raise('spawned')));
test.extend({ value: fixture((scope) => scope.forget(raise('in a fixture'))) })(
  "a fixture's task fails",
  ({ value }) => void value,
);
test('a leftover task is cancelled', ({ scope }) => scope.forget((own) => sleep(1e6, own)));

let failLate;
test('a task will not stop', ({ scope }) => {
  scope.forget(new Promise((_, reject) => (failLate = reject)), { name: 'poller' });
});
test('is running when that task fails', async ({ scope }) => {
  failLate(new Error('too late'));
  await sleep(10, scope);
});

function gate() {
  let resolve;
  return { promise: new Promise((open) => (resolve = open)), resolve };
}
const [secondStarted, firstFailed] = [gate(), gate()];
test.concurrent('concurrent and guilty', async ({ scope }) => {
  scope.forget(secondStarted.promise.then(raise('concurrent')));
  await scope.idle().then(firstFailed.resolve);
});
test.concurrent('concurrent and innocent', async ({ scope }) => {
  scope.forget(firstFailed.promise);
  secondStarted.resolve();
  await scope.idle();
});

test('fake timers drive sleep and every', async ({ scope }) => {
  vi.useFakeTimers();
  const tick = vi.fn();
  scope.forget(sleep(500).then(tick));
  void scope.spawn(every(1000, tick));
  await vi.advanceTimersByTimeAsync(3000);
  expect(tick).toHaveBeenCalledTimes(4);
});
test('fake timers stall no deadline', ({ scope }) => scope.defer(never));
