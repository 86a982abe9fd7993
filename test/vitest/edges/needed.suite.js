import { fixture, test } from 'tenure/vitest';
import { note, noted, raise } from './support.js';

const listening = (scope) => (noted('server')(scope), scope.defer(raise('late cleanup')));
test.extend({
  server: fixture(listening, { scope: 'worker' }),
  client: [async ({ server }, use) => (await use(server), note('client')), { scope: 'worker' }],
})('uses a client', ({ client }) => void client);
