import { fixture, suiteFixture, test } from 'tenure/vitest';
import { afterAll, describe, expect } from 'vitest';
import { note, noted, raise } from './support.js';

const opened = (name) => (scope) => (note(`${name} opened`), noted(name)(scope));
const whole = suiteFixture(opened('whole'));
const it = test.extend({
  worker: fixture(opened('worker'), { scope: 'worker' }),
  file: fixture((scope, { worker }) => opened(`file in ${worker}`)(scope), { scope: 'file' }),
  bad: fixture((scope) => scope.defer(raise('file teardown')), { scope: 'file' }),
});

describe('a block', () => {
  const user = suiteFixture(async (scope) => opened(`user of ${await used.get(scope)}`)(scope));
  const used = suiteFixture(opened('used'));
  suiteFixture(opened('unused'));
  afterAll(raise('afterAll'));
  for (const name of ['first', 'second']) {
    it(name, async ({ file, bad }) =>
      expect([await user.get(), await whole.get(), file, bad]).toHaveLength(4),
    );
  }
});

describe('a block whose task fails', () => {
  const lazy = suiteFixture((scope) => scope.forget(raise('in the block')));
  test('uses it', () => lazy.get());
});

test('after the blocks', () => {
  note('after the blocks');
  expect(() => suiteFixture(() => {})).toThrow(/scope\.lazy/);
  expect(() => fixture((_, context) => context)).toThrow(/must name the fixtures/);
  expect(() => fixture(() => {}, { scope: 'suite' })).toThrow(/'test', 'file' or 'worker'/);
});
