import { fixture, test } from 'tenure/vitest';
import { raise } from './support.js';

const pool = (scope) => scope.defer(raise('worker cleanup'));
test.extend({ value: fixture(pool, { scope: 'worker' }) })(
  'uses a pool',
  ({ value }) => void value,
);
