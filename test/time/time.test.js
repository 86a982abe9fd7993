import { backoff, Scope, sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import { advance, failureOf, isPending } from '../support/steer.js';

test('sleep works above 2³¹ ms, and Infinity sets no timer', async () => {
  vi.useFakeTimers();
  const forever = sleep(Infinity);
  expect(vi.getTimerCount()).toBe(0);
  const long = sleep(2 ** 31 + 5);
  await advance(2 ** 31 + 4);
  expect(await isPending(long)).toBe(true);
  await advance(1);
  expect([await isPending(long), await isPending(forever)]).toEqual([false, true]);
});

test("sleep rejects with the signal's reason, and clears its timer", async () => {
  vi.useFakeTimers();
  const scope = new Scope();
  const sleeping = failureOf(sleep(1000, scope));
  scope.cancel('wake');
  expect([await sleeping, await failureOf(sleep(1, scope)), vi.getTimerCount()]).toEqual([
    'wake',
    'wake',
    0,
  ]);
});

test('backoff grows to its cap, counts the first try, and gives each run its own state', () => {
  const policy = backoff({ attempts: 5, delay: 10, factor: 3, maxDelay: 100 });
  const [first, second] = [policy.start(), policy.start()];
  expect(Array.from({ length: 5 }, first)).toEqual([10, 30, 90, 100, undefined]);
  expect(second()).toBe(10);
});

test('jitter takes off no more than its share', () => {
  const next = backoff({ attempts: Infinity, delay: 100, factor: 1, jitter: 0.25 }).start();
  const delays = Array.from({ length: 200 }, next);
  expect(delays.every((delay) => delay > 75 && delay <= 100)).toBe(true);
  expect(new Set(delays).size).toBeGreaterThan(100);
});
