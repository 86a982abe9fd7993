import { backoff, errorsOf, Scope, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { transaction } from '../support/resources.js';
import {
  advance,
  captureConsole,
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  readAll,
  settle,
  thrownBy,
} from '../support/steer.js';

const atOnce = backoff({ attempts: 3, delay: 0 });
const patient = backoff({ attempts: Infinity, delay: 100, factor: 1 });

/** Work in a transaction, which fails so many times. */
function flaky(log, failures) {
  let tries = 0;
  return (scope) => {
    log.push(`try ${++tries}`);
    transaction(log)(scope);
    if (tries <= failures) throw new Error(`failure ${tries}`);
    return tries;
  };
}

const messages = (errors) => errors.map(({ message }) => message);

/** Each way to run one piece of work, as a promise of its result. */
const WAYS = Object.entries({
  spawn: (scope, work, options) => scope.spawn(work, options).then(),
  all: async (scope, work, options) => (await scope.all([work], options))[0],
  any: (scope, work, options) => scope.any([work], options),
  map: async (scope, work, options) => (await scope.map([0], work, options))[0],
  mapStream: async (scope, work, options) =>
    (await readAll(scope.mapStream([0], work, { concurrency: 1, ...options })))[0],
});

describe.for(WAYS)('%s', ([, run]) => {
  test('rolls each try back before the next, and consumes the errors that it retries', async () => {
    const log = [];
    const { errors, onError } = collector();
    const result = Scope.run((scope) => run(scope, flaky(log, 2), { retry: atOnce }), { onError });
    expect(await result).toBe(3);
    expect(log).toEqual(['try 1', 'rollback', 'try 2', 'rollback', 'try 3', 'commit']);
    expect(errors).toEqual([]);
  });

  test('throws the error of the last try, and no other', async () => {
    const { errors, onError } = collector();
    await using scope = new Scope({ onError });
    expect((await failureOf(run(scope, flaky([], 9), { retry: atOnce }))).message).toBe(
      'failure 3',
    );
    expect(errors).toEqual([]);
  });

  test('never repeats a try whose commit has begun', async () => {
    const error = new Error('the connection broke during COMMIT');
    const work = vi.fn((scope) => scope.onExit(raise(error)));
    await using scope = new Scope();
    expect(await failureOf(run(scope, work, { retry: atOnce }))).toBe(error);
    expect(work).toHaveBeenCalledOnce();
  });

  test('gives each try the whole timeout, which does not count the pause', async () => {
    vi.useFakeTimers();
    const times = [1000, 1000, 49];
    await using scope = new Scope();
    const work = (own) => sleep(times.shift(), own).then(() => 'done');
    const result = run(scope, work, { retry: patient, timeout: 50 });
    for (const ms of [50, 100, 50, 100, 49]) await advance(ms);
    expect(await result).toBe('done');
  });

  test('a cancellation ends the pause, and the last error goes to onError', async () => {
    const log = [];
    const { errors, onError } = collector();
    await using scope = new Scope({ onError });
    const result = failureOf(run(scope, flaky(log, 9), { retry: backoff({ delay: 5000 }) }));
    await settle();
    scope.cancel('enough');
    expect(await result).toBe('enough');
    expect(messages(errors)).toEqual(['failure 1']);
    expect(log).toEqual(['try 1', 'rollback']);
  });

  test('goes on trying within its grace', async () => {
    vi.useFakeTimers();
    await using scope = new Scope();
    const result = run(scope, flaky([], 2), { retry: patient, grace: 250 });
    await settle();
    scope.cancel();
    for (const ms of [100, 100]) await advance(ms);
    expect(await result).toBe(3);
  });

  test('one grace covers all the tries and pauses', async () => {
    vi.useFakeTimers();
    const log = [];
    const { errors, onError } = collector();
    await using scope = new Scope({ onError });
    const result = failureOf(run(scope, flaky(log, 9), { retry: patient, grace: 250 }));
    await settle();
    scope.cancel();
    for (const ms of [100, 100, 49]) await advance(ms);
    expect(await isPending(result)).toBe(true);
    await advance(1);
    expect((await result).message).toMatch(/did not finish within its grace of 250 ms/);
    expect(messages(errors)).toEqual(['failure 3']);
    expect(log).toHaveLength(6);
  });
});

test('a forgotten write outlives an outage during the close, with all that it uses still open', async () => {
  const log = [];
  const { errors, onError } = collector();
  await Scope.run(
    (scope) => {
      const db = scope.lazy((own) => own.defer(() => log.push('db closed')));
      const write = flaky(log, 1);
      scope.forget(async (own) => write(own) && (await db.get(own)), {
        retry: atOnce,
        grace: 5000,
      });
    },
    { onError },
  );
  expect(log).toEqual(['try 1', 'rollback', 'try 2', 'commit', 'db closed']);
  expect(errors).toEqual([]);
});

test('an unawaited task fails its scope only when its tries are used up', async () => {
  const scope = new Scope();
  const signals = [];
  const work = flaky([], 9);
  void scope.spawn((own) => signals.push(scope.signal.aborted) && work(own), { retry: atOnce });
  await failureOf(sleep(60_000, scope));
  expect(signals).toEqual([false, false, false]);
  expect((await failureOf(scope.disposeAsync())).message).toBe('failure 3');
});

test('an item that is being retried keeps its slot, and cancels no other', async () => {
  const log = [];
  const first = flaky(log, 1);
  const works = [first, (scope) => sleep(20, scope).then(() => 'slow'), () => log.push('third')];
  await using scope = new Scope();
  expect(await scope.all(works, { retry: atOnce, concurrency: 2 })).toEqual([2, 'slow', 5]);
});

test('only one item of any commits, whatever their tries', async () => {
  const log = [];
  const rollback = gate();
  const slowToFail = (scope) => {
    scope.defer(() => rollback.passed);
    return flaky(log, 1)(scope);
  };
  const { errors, onError } = collector();
  const scope = new Scope({ onError });
  expect(await scope.any([slowToFail, () => 'fallback'], { retry: atOnce })).toBe('fallback');
  rollback.open();
  await scope.disposeAsync();
  expect(log).toEqual(['try 1', 'rollback']);
  expect(errors).toEqual([]);
});

test.for(['cancel', 'signal'])(
  'a task that is stopped by its %s during a rollback is not tried again, whatever its grace',
  async (how) => {
    const error = new Error('boom');
    const rollback = gate();
    const work = vi.fn((scope) => {
      scope.defer(() => rollback.passed);
      throw error;
    });
    const controller = new AbortController();
    await using scope = new Scope();
    const task = scope.spawn(work, { retry: atOnce, grace: 5000, signal: controller.signal });
    const result = failureOf(task);
    await settle();
    if (how === 'cancel') task.cancel();
    else controller.abort();
    rollback.open();
    expect(await result).toBe(error);
    expect(work).toHaveBeenCalledOnce();
  },
);

test('a try does not begin while one that timed out still runs', async () => {
  vi.useFakeTimers();
  const log = [];
  const slow = gate();
  let tries = 0;
  async function work(scope) {
    log.push(`try ${++tries}`);
    transaction(log)(scope);
    if (tries === 1) await slow.passed;
  }
  await using scope = new Scope();
  const task = scope.spawn(work, { retry: patient, timeout: 50 }).then();
  for (const ms of [50, 100, 40]) await advance(ms);
  expect(log).toEqual(['try 1']);
  slow.open();
  await task;
  expect(log).toEqual(['try 1', 'rollback', 'try 2', 'commit']);
});

test('a close that has given up on a try starts no other, though there is grace left', async () => {
  const work = vi.fn(never);
  const scope = new Scope({ closeTimeout: 10, onError: () => {} });
  scope.forget(work, { retry: atOnce, grace: 60_000 });
  const errors = errorsOf(await failureOf(scope.disposeAsync()));
  expect(errors.map(({ code }) => code)).toEqual(['TENURE_TIMEOUT']);
  expect(work).toHaveBeenCalledOnce();
});

test('nor does it if that try had failed from within, and ran on', async () => {
  const error = new Error('inner');
  const { errors, onError } = collector();
  const work = vi.fn((own) => never(own.spawn(raise(error))));
  const scope = new Scope({ closeTimeout: 10, onError });
  scope.forget(work, { retry: atOnce, grace: 60_000 });
  expect((await failureOf(scope.disposeAsync())).code).toBe('TENURE_TIMEOUT');
  await settle();
  expect([work.mock.calls.length, errors]).toEqual([1, [error]]);
});

test('a try that times out is repeated within its grace, though its owner has timed out too', async () => {
  vi.useFakeTimers();
  const slow = gate();
  const work = vi.fn().mockReturnValueOnce(slow.passed);
  const options = { retry: patient, timeout: 50, grace: 1000 };
  const running = failureOf(
    Scope.run((scope) => never(scope.forget(work, options)), { timeout: 10 }),
  );
  for (const ms of [10, 40]) await advance(ms);
  slow.open();
  await advance(100);
  expect([(await running).code, work.mock.calls.length]).toEqual(['TENURE_TIMEOUT', 2]);
});

test('a close that has given up on a task starts no other try at the work in it', async () => {
  const work = vi.fn(never);
  const scope = new Scope({ closeTimeout: 10, onError: () => {} });
  scope.forget((own) => never(own.forget(work, { retry: atOnce, grace: 60_000 })));
  expect((await failureOf(scope.disposeAsync())).code).toBe('TENURE_TIMEOUT');
  await settle();
  expect(work).toHaveBeenCalledOnce();
});

test('the error of a rollback is reported, though its try is repeated', async () => {
  const error = new Error('no rollback');
  const { errors, onError } = collector();
  const work = flaky([], 1);
  await using scope = new Scope({ onError });
  await scope.spawn((own) => (own.onExit(({ ok }) => ok || raise(error)()), work(own)), {
    retry: atOnce,
  });
  expect(errors).toEqual([error]);
});

test('an opening whose tries are cut short keeps its last error too', async () => {
  const { errors, onError } = collector();
  const scope = new Scope({ onError });
  const opening = failureOf(scope.acquire(flaky([], 9), { retry: backoff({ delay: 5000 }) }));
  await settle();
  await scope.disposeAsync();
  expect((await opening).code).toBe('TENURE_CANCELLED');
  expect(messages(errors)).toEqual(['failure 1']);
});

test('work that is retried for long shows its error', async () => {
  const printed = captureConsole();
  await using scope = new Scope({ name: 'app' });
  scope.forget(raise('no database'), { name: 'sync', retry: backoff({ delay: 10_000 }), grace: 0 });
  await settle();
  expect(printed()).toEqual([
    '[tenure] %s still fails, and is being retried: app/sync no database',
  ]);
});

test('tasks of one name that are cut short in a long pause each keep their last error', async () => {
  const printed = captureConsole();
  const scope = new Scope({ name: 'twins' });
  for (const error of ['first', 'second'])
    scope.forget(raise(error), { name: 'sync', retry: backoff({ delay: 10_000 }), grace: 0 });
  await settle();
  await scope.disposeAsync();
  expect(printed().join()).toMatch(/first.*second/s);
});

test('what cannot be repeated refuses retry', async () => {
  await using scope = new Scope();
  const options = { retry: atOnce };
  for (const call of [
    () => scope.forget(Promise.resolve(), options),
    () => scope.stream(() => [], options),
    () => scope.spawn(() => {}, { retry: 3 }),
    () => scope.all([], { retry: 3 }),
  ]) {
    expect(thrownBy(call).code).toBe('TENURE_INVALID_ARGUMENT');
  }
});

test('nor is a try repeated that has closed its own scope with a commit', async () => {
  const error = new Error('the connection broke during COMMIT');
  const work = vi.fn(async (scope) => {
    scope.onExit(raise(error));
    scope.commit();
    await scope.disposeAsync();
  });
  await using scope = new Scope();
  expect(await failureOf(scope.spawn(work, { retry: atOnce }))).toBe(error);
  expect(work).toHaveBeenCalledOnce();
});

test('a failed commit does not bring back an error that was retried', async () => {
  const { errors, onError } = collector();
  const work = flaky([], 1);
  await using scope = new Scope({ onError });
  const task = scope.spawn((own) => work(own) && own.defer(raise('no commit')), { retry: atOnce });
  expect([await failureOf(task), errors]).toEqual(['no commit', []]);
});

test('a lazy goes on opening through the timeouts of the tries that a close waits for', async () => {
  vi.useFakeTimers();
  const open = vi.fn((scope) => sleep(170, scope));
  const write = vi.fn();
  const scope = new Scope();
  const db = scope.lazy(open);
  scope.forget((own) => db.lease(own).then(write), { retry: patient, timeout: 50, grace: 1000 });
  const closing = scope.disposeAsync();
  for (const ms of [50, 100, 20]) await advance(ms);
  await closing;
  expect([open.mock.calls.length, write.mock.calls.length]).toEqual([1, 1]);
});

test('a grace ends on time, whatever the wall clock does', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  vi.spyOn(Date, 'now').mockReturnValue(0);
  const scope = new Scope({ onError() {} });
  scope.forget(raise('down'), { retry: patient, grace: 250 });
  const closing = scope.disposeAsync();
  for (const ms of [100, 100, 50]) await advance(ms);
  expect(await isPending(closing)).toBe(false);
});
