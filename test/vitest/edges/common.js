import { fixture, test } from 'tenure/vitest';
import { afterAll } from 'vitest';
import { note, noted, raise } from './support.js';

const opened = (name) => (scope) => (note(`${name} opened`), noted(name)(scope));
const pool = (scope) => (opened('pool')(scope), scope.defer(raise('worker cleanup')));
const it = test.extend({
  file: fixture(opened('file'), { scope: 'file' }),
  worker: fixture(pool, { scope: 'worker' }),
});

export function declare(name) {
  it(name, ({ file, worker }) => void [file, worker]);
  afterAll(raise('afterAll'));
}
