import { sleep } from 'tenure';
import { fixture, test } from 'tenure/vitest';
import { describe, expect } from 'vitest';
import { note, noted } from './support.js';

test.extend({
  a: fixture(noted('a')),
  b: async ({ a, scope }, use) => {
    scope.defer(() => note('scope, in set-up'));
    await use(`${a}b`);
    note('b');
  },
  c: fixture((scope /* , { not } */, { b: renamed = '}, x' }) => noted(`${renamed}c`)(scope)),
})('fixtures use fixtures', ({ c, scope }) => {
  expect(c).toBe('abc');
  scope.defer(() => note('scope, in the body'));
  scope.forget((own) => sleep(1e6, own).finally(() => note('task')));
});

describe('around', () => {
  const it = test.extend({ outer: fixture(noted('outer')), inner: fixture(noted('inner')) });
  it.aroundEach(async (run, { outer }) => {
    await run();
    note(`still has ${outer}`);
  });
  it('aroundEach keeps its fixture', ({ inner }) => expect(inner).toBe('inner'));
});

describe('with a hook', () => {
  const it = test.extend({
    db: fixture(noted('db')),
    user: async ({ db }, use) => (await use(db), note('user')),
  });
  it.beforeEach(({ user }) => void user);
  it('a scope that came last closes only what is its own', ({ scope }) =>
    scope.defer(() => note('own')));
});
