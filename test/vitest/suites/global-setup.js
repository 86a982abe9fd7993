import { globalFixtures } from 'tenure/vitest';
import { note, noted, raise } from './support.js';

const faults = {
  'set-up': raise('global set-up'),
  teardown: (scope) => scope.defer(raise('global teardown')),
  value: () => () => {},
};

export default globalFixtures({
  host: (scope) => (note('host opened'), noted('host')(scope)),
  url: (scope, { host }) => noted(`db://${host}`)(scope),
  fault: faults[process.env.FAULT] ?? (() => 'none'),
});
