import { every, Scope, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { runScript } from '../support/process.js';
import { advance, captureConsole, failureOf, raise } from '../support/steer.js';

describe('a scope that has failed and stays open', () => {
  test('says so after 10 s, once, and its close still throws', async () => {
    vi.useFakeTimers();
    const printed = captureConsole();
    const app = new Scope({ name: 'app' });
    void app.spawn(every(1, raise('the heartbeat died')));
    await advance(1);
    await advance(9999);
    expect(printed()).toEqual([]);
    await advance(1);
    app.fail('and more');
    await advance(60_000);
    expect(printed()).toEqual([
      '[tenure] %s has failed, and is still open after 10 s. Only its close throws this: app the heartbeat died',
    ]);
    expect((await failureOf(app.disposeAsync())).errors).toEqual([
      'the heartbeat died',
      'and more',
    ]);
  });

  test('says nothing, and leaves nothing behind, if the error goes out in time', async () => {
    vi.useFakeTimers();
    const printed = captureConsole();
    const listeners = process.listenerCount('exit');
    const [closed, awaited] = [new Scope(), new Scope()];
    closed.fail('thrown by the close');
    const task = awaited.spawn(raise('awaited late'));
    const timedOut = failureOf(awaited.spawn(() => sleep(10), { timeout: 1, grace: 1 }));
    await advance(5000);
    await Promise.all([failureOf(closed.disposeAsync()), failureOf(task), timedOut]);
    expect([vi.getTimerCount(), process.listenerCount('exit')]).toEqual([0, listeners]);
    await advance(60_000);
    expect(printed()).toEqual([]);
  });

  test('says so after a move too', async () => {
    vi.useFakeTimers();
    const printed = captureConsole();
    await Scope.run((scope) => (scope.fail('moved along'), scope.move()));
    await advance(10_000);
    expect(printed()).toEqual([expect.stringMatching(/still open after 10 s.*moved along$/)]);
  });

  test.for([
    ['ends', ''],
    ['exits', 'setImmediate(() => process.exit());'],
    ['exits at once', 'process.exit();'],
  ])('says so when the process %s sooner, which it does not delay', async ([, end]) => {
    const { code, stderr } = await runScript(`
      import { Scope } from 'tenure';
      new Scope({ name: 'app' }).fail('the heartbeat died');
      ${end}`);
    expect([code, stderr]).toEqual([
      0,
      '[tenure] app has failed, and is still open at the exit. Only its close throws this: the heartbeat died\n',
    ]);
  });
});

describe('a result that its own close has released', () => {
  async function noticesOf(program) {
    const { stderr } = await runScript(`
      import { every, Pool, Scope, sleep } from 'tenure';
      class Database { [Symbol.dispose]() {} }
      const database = (scope) => scope.use(new Database());
      const run = (name, body) => Scope.run(body, { name });
      ${program}`);
    return stderr.split('\n').filter(Boolean);
  }

  test('gets a notice from a group, a task and Scope.run, which names acquireAll', async () => {
    const notices = await noticesOf(`
      await run('app', async (scope) => {
        await scope.all([database, database]);
        await scope.spawn((own) => own.adopt({}, () => {}), { name: 'task' });
      });
      await run('one', (scope) => scope.acquire(() => new Database()));
      await run('both', (scope) => scope.acquireAll([database, database]));`);
    expect(notices[0]).toBe(
      "[tenure] app/all/database returned an instance of Database that its own close has released. Use it before returning, or open it in the caller's scope, with acquire or acquireAll.",
    );
    expect(notices.map((line) => line.split(' ')[1])).toEqual([
      'app/all/database',
      'app/task',
      'one',
      'both',
    ]);
  });

  test('gets none if it is still open, is plain data, or goes to nobody', async () => {
    const notices = await noticesOf(`
      await run('app', async (scope) => {
        const outer = await scope.acquire(database);
        const pool = scope.use(new Pool(database));
        await scope.spawn((own) => (own.defer(() => {}), outer));
        await scope.spawn(pool.lease);
        await scope.spawn((own) => own.acquire(() => ({ rows: [] })));
        await scope.spawn((own) => ((db) => (scope.use(own.move()), db))(database(own)));
        await scope.forEach([1], database);
        scope.forget(database);
        await new Promise((ticked) => scope.spawn(every(0, (own) => (own.defer(ticked), database(own)))));
      });`);
    expect(notices).toEqual([]);
  });
});
