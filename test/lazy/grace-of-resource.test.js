import { backoff, Scope, sleep } from 'tenure';
import { expect, test } from 'vitest';
import { failureOf, gate, logged, settle } from '../support/steer.js';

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

test('work with a grace can open a lazy whose cancelled opening is still rolling back', async () => {
  const [rollback, got] = [gate(), gate()];
  const app = new Scope();
  let openings = 0;
  const db = app.lazy((own) => {
    if (++openings > 1) return 'db';
    own.defer(() => rollback.passed);
    return sleep(Infinity, own);
  });
  const first = failureOf(db.get());
  app.forget(async () => {
    await settle();
    app.forget((late) => db.get(late).then(got.open, got.fail), { grace: 5000 });
    await settle();
    rollback.open();
  });
  await app.disposeAsync();
  expect(await got.passed).toBe('db');
  expect((await first).name).toBe('AbortError');
});

test('that cancelled opening is not retried ahead of the one for the work with a grace', async () => {
  const [rollback, got] = [gate(), gate()];
  const boom = new Error('boom');
  const app = new Scope();
  let openings = 0;
  const open = (own) => {
    if (++openings > 1) return 'db';
    own.defer(() => rollback.passed);
    return sleep(Infinity, own);
  };
  const db = app.lazy(open, { retry: backoff({ delay: 0 }) });
  const first = failureOf(db.get());
  app.forget(async () => {
    await settle();
    app.forget((late) => db.get(late).then(got.open, got.fail), { grace: 5000 });
    await settle();
    rollback.fail(boom);
  });
  expect(await failureOf(app.disposeAsync())).toBe(boom);
  expect([await got.passed, await first, openings]).toEqual(['db', boom, 2]);
});
