import { Scope, sleep } from 'tenure';
import { fixture, suiteFixture, test } from 'tenure/vitest';
import { vi } from 'vitest';
import { note, noted } from './support.js';

const long = (scope) => sleep(1e6, scope);
const leaky = (scope) => {
  scope.onExit(() => {});
  scope.forget(long, { name: 'forgotten' });
  void scope.spawn(long, { name: 'spawned' });
};

const shared = suiteFixture(leaky);
const it = test.extend({ own: fixture(leaky), file: fixture(leaky, { scope: 'file' }) });
it('leftovers', async ({ scope, own, file }) => {
  await Promise.all([shared.get(), own, file]);
  for (const each of [scope, scope.child(), scope.use(new Scope())]) leaky(each);
});

const withDb = test.extend({ db: fixture(noted('db')) });
withDb('within its grace', ({ db, scope }) => {
  scope.forget((own) => sleep(20, own).then(() => note(`wrote to ${db}`)), { grace: 1e6 });
});
test('past its grace', ({ scope }) => scope.forget(long, { name: 'audit', grace: 20 }));
test('past the hook', ({ scope }) => {
  const audit = (own) => long(own).finally(() => note('audit was cancelled'));
  scope.forget(audit, { grace: 1e6 });
});
test('under fake timers', ({ scope }) => {
  vi.useFakeTimers();
  scope.forget(long, { name: 'audit', grace: 20 });
});
