import { fixture, test } from 'tenure/vitest';
import { afterEach, describe, expect, test as plain } from 'vitest';
import { never, note, noted, raise } from './support.js';

const using = (name) => test.extend({ value: fixture(noted(name)) });

using('pass')('passes', ({ value }) => expect(value).toBe('pass'));
using('fail')('fails', ({ value }) => raise(value)());
using('skip')('skips itself', ({ value, skip }) => skip(value));
using('never').skip('is skipped', ({ value }) => note(value));
using('timeout')('times out', { timeout: 50 }, ({ value }) => never(value));
using('retry')('is retried', { retry: 1 }, ({ value, scope, task }) => {
  expect([value, scope.signal.aborted, task.result.retryCount]).toEqual(['retry', false, 1]);
});
test('is retried after a timeout', { retry: 1, timeout: 200 }, ({ scope, task }) =>
  task.result.retryCount === 0 ? never() : scope.acquire(noted('fresh')),
);
using('for').for([1])('for %d', (number, { value }) => expect([number, value]).toEqual([1, 'for']));
test.each([1])('each %d', (number) => expect(number).toBe(1));
plain.extend({ value: fixture(noted('plain')) })("extends vitest's own test", ({ value }) =>
  expect(value).toBe('plain'),
);

test.extend({ value: fixture((scope) => (noted('half')(scope), raise('set-up')())) })(
  'set-up throws',
  ({ value }) => note(value),
);
test.extend({
  value: fixture(function connect(scope) {
    noted('hung')(scope);
    return never();
  }),
})('set-up hangs', { timeout: 50 }, ({ value }) => note(value));

const badTeardown = test.extend({
  older: fixture(noted('before a bad teardown')),
  value: fixture(
    (scope) => (scope.defer(raise('second cleanup')), scope.defer(raise('first cleanup'))),
  ),
});
badTeardown('teardown throws', ({ older, value }) => void [older, value]);
test('body and teardown throw', ({ scope }) => (scope.defer(raise('teardown')), raise('body')()));
test('skips, and teardown throws', ({ scope, skip }) => (scope.defer(raise('teardown')), skip()));

test.extend({
  older: fixture(noted('before a hung teardown')),
  value: fixture(function stubborn(scope) {
    scope.defer(never);
  }),
})('teardown hangs', ({ older, value }) => void [older, value]);

test.extend({
  older: fixture(noted("before vitest's own")),
  value: async ({ older }, use) => (await use(older), raise('foreign')()),
})("a fixture of vitest's own throws", ({ value }) => void value);

describe('with a hook that throws', () => {
  afterEach(raise('hook'));
  using('after a hook')('afterEach throws', ({ value }) => void value);
});
