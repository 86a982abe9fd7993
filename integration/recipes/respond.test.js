// On Node, where fake timers reach the deadlines. compat/respond.test.js runs it on workerd.

import { sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import {
  advance,
  captureConsole,
  gate,
  isPending,
  never,
  raise,
} from '../../test/support/steer.js';
import { recipe } from './support.js';

const { respond } = await recipe('respond.ts');

/** Calls the recipe as a platform does. The handler has a transaction, and then does `handle`. */
function serve(handle) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const [printed, client, outcomes] = [captureConsole(), new AbortController(), []];
  const request = new Request('http://127.0.0.1/', { signal: client.signal });
  const kept = gate();
  const response = respond(request, { waitUntil: kept.open }, async (scope) => {
    scope.onExit(({ ok }) => outcomes.push(ok ? 'commit' : 'rollback'));
    return { response: new Response('done'), ...(await handle(scope)) };
  });
  const status = response.then((answer) => answer.status);
  return { status, kept: kept.passed, outcomes, printed, hangUp: () => client.abort() };
}

test('the response follows the commit, and only waitUntil waits for what comes after', async () => {
  const finish = gate();
  const { status, kept, outcomes, printed } = serve(() => ({ after: () => finish.passed }));
  expect([await status, outcomes, await isPending(kept)]).toEqual([200, ['commit'], true]);
  finish.open();
  await kept;
  expect(printed()).toEqual([]);
});

test('a commit that fails is a 500, is logged, and has nothing after it', async () => {
  const after = vi.fn();
  const { status, kept, printed } = serve((scope) => {
    scope.onExit(raise(new Error('conflict')));
    return { after };
  });
  await kept;
  expect([await status, printed(), after.mock.calls]).toEqual([500, ['Error: conflict'], []]);
});

test('work that outlasts its grace after the response is cancelled, and logged', async () => {
  const { status, kept, printed } = serve(() => ({ after: (scope) => sleep(Infinity, scope) }));
  expect(await status).toBe(200);
  await advance(10_000);
  await kept;
  expect(printed()).toEqual([expect.stringMatching(/TimeoutError: request\/after/)]);
});

test('work that ignores its signal is named before the platform would drop it', async () => {
  const { status, kept, printed } = serve(() => ({ after: () => never() }));
  expect(await status).toBe(200);
  await advance(15_000);
  await kept;
  expect(printed().join()).toMatch(/TimeoutError: request\/after/);
});

test('a handler past its deadline is a 500, rolls back, and its late error is logged', async () => {
  const late = gate();
  const { status, kept, outcomes, printed } = serve(() => late.passed);
  await advance(10_000);
  expect([await status, await isPending(kept)]).toEqual([500, true]);
  late.fail(new Error('late'));
  await kept;
  expect(outcomes).toEqual(['rollback']);
  expect(printed()).toEqual([
    expect.stringMatching(/^TimeoutError: request\/handler/),
    expect.stringMatching(/Error: late/),
  ]);
});

test('a hang-up cancels the handler, and is no failure', async () => {
  const { kept, outcomes, printed, hangUp } = serve((scope) => sleep(Infinity, scope));
  hangUp();
  await kept;
  expect([outcomes, printed()]).toEqual([['rollback'], []]);
});

test('a handler that returns after a hang-up commits, and what comes after runs', async () => {
  const [finish, after] = [gate(), vi.fn()];
  const { kept, outcomes, hangUp } = serve(() => finish.passed);
  hangUp();
  finish.open({ after });
  await kept;
  expect([outcomes, after.mock.calls.length]).toEqual([['commit'], 1]);
});
