import { Scope } from 'tenure';
import { expect, test } from 'vitest';
import { gate, logged, settle } from '../support/steer.js';

test('the task of a resource that is being released can open a lazy in its grace', async () => {
  const [log, turn] = [[], gate()];
  const app = new Scope();
  const db = app.lazy(logged(log, 'db'));
  const write = async (scope) => (await turn.passed, log.push(`wrote to ${await db.get(scope)}`));
  await app.acquire((scope) => scope.forget(write, { grace: 30_000 }));
  const closing = app.disposeAsync();
  await settle();
  turn.open();
  await closing;
  expect(log).toEqual(['wrote to db', 'db']);
});
