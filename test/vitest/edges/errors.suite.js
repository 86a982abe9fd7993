import { Host, Scope, service } from 'tenure';
import { fixture, test } from 'tenure/vitest';
import { beforeAll, describe, expect } from 'vitest';
import { raise } from './support.js';

const failing = (message) => ({ [Symbol.asyncDispose]: async () => raise(message)() });

async function twoErrors() {
  await using _ = failing('the disposal');
  expect({ total: 1 }).toEqual({ total: 2 });
}

test('await using', twoErrors);
test('await using in a task', ({ scope }) => scope.forget(twoErrors));
test('await using as a cause', () =>
  twoErrors().catch((cause) => Promise.reject(new Error('wrapper', { cause }))));
test('Scope.run', () => Scope.run((scope) => (scope.defer(raise('cleanup')), raise('body')())));

test('forget', ({ scope }) => scope.forget(raise('boom'), { name: 'audit' }));
test('spawn', ({ scope }) => void scope.spawn(raise('boom'), { name: 'poller' }));
test('cleanup', ({ scope }) => scope.acquire((own) => own.defer(raise('boom')), { name: 'db' }));
test('a string', ({ scope }) => scope.forget(Promise.reject('text'), { name: 'audit' }));
test('getters', ({ scope }) =>
  scope.forget(Promise.reject(new DOMException('full', 'QuotaExceededError')), { name: 'save' }));
test.extend({
  value: fixture(function connect() {
    throw new AggregateError([new Error('v4'), new Error('v6')], 'no address');
  }),
})('set-up', ({ value }) => void value);

test('a host', async ({ scope }) => {
  const start = (own) => own.forget(raise('boom'), { name: 'flush' });
  await scope.use(new Host([service({ name: 'mailer', start })], { name: 'app' })).start();
});

const cause = new Error('root');
const own = Object.assign(new Error('mine', { cause }), { actual: [1], expected: [2] });
const before = Object.getOwnPropertyDescriptors(own);
test('an error of its own', ({ scope }) => scope.forget(Promise.reject(own), { name: 'audit' }));
test('leaves that error as it was', () => {
  expect(Object.getOwnPropertyDescriptors(own)).toEqual(before);
  expect(own.cause).toBe(cause);
});

let tries = 0;
test('a retry by message', { retry: { count: 1, condition: /^flaky$/ } }, ({ scope }) => {
  if (tries++ === 0) scope.forget(raise('flaky'), { name: 'audit' });
});

describe('a block', () => {
  beforeAll(twoErrors);
  test('after a hook that throws a chain', () => {});
});
