import { fixture, suiteFixture, test } from 'tenure/vitest';
import { afterAll, describe } from 'vitest';
import { never, note, noted, raise } from './support.js';

const hanging = (name) => (scope) => (noted(name)(scope), never());
const it = test.extend({
  open: fixture(noted('open'), { scope: 'file' }),
  file: fixture(hanging('hung in a file'), { scope: 'file' }),
  worker: fixture(hanging('hung in a worker'), { scope: 'worker' }),
  half: fixture((scope) => (scope.forget(raise('task')), raise('set-up')()), { scope: 'file' }),
});

it('opens', ({ open }) => void open);
it('file set-up hangs', { timeout: 50 }, ({ file }) => note(file));
it('worker set-up hangs', { timeout: 50 }, ({ worker }) => note(worker));
it('file set-up throws', ({ half }) => note(half));
afterAll(raise('afterAll'));

describe('never run', () => {
  suiteFixture(() => note('opened during collection')).start();
  test.skip('is skipped', () => {});
});
