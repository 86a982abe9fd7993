import { fixture, test } from 'tenure/vitest';
import { describe, test as plain } from 'vitest';
import { never, note, noted, raise } from './support.js';

for (const [kind, base] of Object.entries({ tenure: test, plain })) {
  const it = base.extend({
    older: async ({ task }, use) => (await use(), note(`older of ${task.name}`)),
    bad: fixture((scope) => scope.defer(raise('cleanup'))),
  });
  for (const [name, hook] of Object.entries({
    skips: (_, skip) => skip(),
    throws: raise('hook'),
    forgets: () => {},
    runs: (run) => run(),
  })) {
    describe(`around ${kind} ${name}`, () => {
      it.aroundEach(async (run, { older, bad, skip }) => hook(run, skip, older, bad));
      it(`${kind} ${name}`, () => {});
    });
  }

  describe(`around ${kind} hangs`, () => {
    const slow = base.extend({ hung: fixture((scope) => (noted(`${kind} hung`)(scope), never())) });
    slow.aroundEach((run, { hung }) => run(hung), 50);
    slow(`${kind} hangs`, () => {});
  });
}

describe('around a retry', () => {
  let tries = 0;
  const it = test.extend({
    flaky: fixture((scope) => scope.defer(() => tries++ === 0 && raise('once')())),
  });
  it.aroundEach((run, { flaky }) => run(flaky));
  it('recovers', { retry: 1 }, () => {});
});

describe('around a skip', () => {
  test.aroundEach((_, { scope, skip }) => skip(!scope.disposed));
  test('is skipped cleanly', () => {});
});
