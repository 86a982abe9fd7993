import { Host, service } from 'tenure';
import { expect, test } from 'vitest';
import { gate, settle } from '../support/steer.js';

test("a first start that fails while its need's reopen policy decides is started again", async () => {
  const [decision, firstStart] = [gate(), gate()];
  const db = service({
    name: 'db',
    reopen: { start: () => () => decision.passed },
    start: (scope) => ({ fail: () => scope.fail(new Error('connection lost')) }),
  });
  let starts = 0;
  const api = service({
    name: 'api',
    needs: { db },
    async start(scope, needs) {
      if (++starts > 1) return;
      needs.db.fail();
      scope.fail(new Error('no database'));
      await firstStart.passed;
    },
  });
  await using host = new Host([api], { onError() {} });
  const starting = host.start();
  await settle().then(firstStart.open).then(settle);
  decision.open(0);
  await starting;
  expect([starts, host.health().ready]).toEqual([2, true]);
});
