import { backoff, errorsOf, Scope, sleep, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  collector,
  disposable,
  failureOf,
  gate,
  isPending,
  logged,
  never,
  raise,
  settle,
} from '../support/steer.js';
import { transaction } from '../support/resources.js';

const boom = new Error('boom');

/** Ways for an opening to hang, each after it has registered `release`. */
const HANGS = [
  ['an inner opening', (scope, release) => scope.acquire((inner) => (release(inner), never()))],
  [
    'an opening three deep',
    (scope, release) =>
      scope.acquire((a) => a.acquire((b) => b.acquire((c) => (release(c), never())))),
  ],
  ['an awaited task', (scope, release) => scope.spawn((task) => (release(task), never()))],
  [
    'an opening in a child',
    (scope, release) => scope.child().acquire((inner) => (release(inner), never())),
  ],
  ['a lazy of its own', (scope, release) => scope.lazy((inner) => (release(inner), never())).get()],
  ['an item of a group', (scope, release) => scope.all([(task) => (release(task), never())])],
  [
    'a task of an inner resource',
    (scope, release) =>
      scope.acquire((inner) => (release(inner), inner.forget(never, { grace: 0 }))).then(never),
  ],
  [
    'a task of a scope that it uses',
    (scope, release) => {
      const used = scope.use(new Scope());
      release(used);
      used.forget(never, { grace: 0 });
      return never();
    },
  ],
  [
    'a task that holds up its rollback',
    (scope, release) => (release(scope), scope.forget(never, { grace: 0 }), raise(boom)()),
  ],
];

describe.for(HANGS)('a hang in %s', ([, hang]) => {
  test('ends at the timeout, with what was registered released', async () => {
    vi.useFakeTimers();
    const log = [];
    const scope = new Scope();
    const opening = scope.acquire((inner) => hang(inner, logged(log, 'released')), { timeout: 50 });
    const answer = failureOf(opening).then((error) => [errorsOf(error).at(-1), [...log]]);
    await advance(49);
    expect(await isPending(answer)).toBe(true);
    await advance(1);
    expect(await answer).toEqual([expect.any(TimeoutError), ['released']]);
    await scope.disposeAsync();
    expect(vi.getTimerCount()).toBe(0);
  });

  test('ends at the signal, also once the owner has begun to close', async () => {
    const log = [];
    const controller = new AbortController();
    const scope = new Scope();
    const opening = failureOf(
      scope.acquire((inner) => hang(inner, logged(log, 'released')), { signal: controller.signal }),
    );
    await settle();
    const closing = scope.disposeAsync().catch((error) => expect(error).toBe(boom));
    await settle();
    controller.abort();
    await Promise.all([opening, closing]);
    expect(log).toEqual(['released']);
  });

  test('ends at the timeout of Scope.run', async () => {
    vi.useFakeTimers();
    const log = [];
    const running = failureOf(
      Scope.run((scope) => hang(scope, logged(log, 'released')), { timeout: 50 }),
    );
    await advance(50);
    expect([errorsOf(await running).at(-1), log]).toEqual([expect.any(TimeoutError), ['released']]);
  });

  test("does not keep a task's awaiter past its timeout", async () => {
    vi.useFakeTimers();
    const task = failureOf(new Scope().spawn((own) => hang(own, () => {}), { timeout: 50 }));
    await advance(50);
    expect(errorsOf(await task).at(-1)).toBeInstanceOf(TimeoutError);
  });
});

test('a signal ends a failed try that still runs under retry', async () => {
  const log = [];
  const controller = new AbortController();
  const scope = new Scope();
  const resource = (inner) => (
    logged(log, 'released')(inner),
    void inner.spawn(raise(boom)),
    never()
  );
  const opening = failureOf(
    scope.acquire(resource, { signal: controller.signal, retry: backoff({ delay: 0 }) }),
  );
  await settle().then(settle).then(settle);
  controller.abort('stop');
  expect(await opening).toBe('stop');
  await scope.disposeAsync();
  expect(log).toEqual(['released']);
});

test('a caller waits for the rollback after a timeout, but for a second at most', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const rollback = gate();
  const resource = (inner) => (inner.defer(() => rollback.passed), never());
  const opening = failureOf(new Scope({ onError }).acquire(resource, { timeout: 50 }));
  await advance(50);
  await advance(999);
  expect(await isPending(opening)).toBe(true);
  await advance(1);
  expect(await opening).toBeInstanceOf(TimeoutError);
  rollback.fail(boom);
  await settle();
  expect(errors).toEqual([boom]);
});

test('a rollback that hangs does not keep the caller past the timeout', async () => {
  vi.useFakeTimers();
  const opening = failureOf(
    new Scope().acquire((inner) => (inner.defer(never), raise(boom)()), { timeout: 50 }),
  );
  await advance(50);
  expect(await opening).toBe(boom);
});

test('a value that an abandoned inner opening returns late is released once', async () => {
  const log = [];
  const late = gate();
  const resource = (outer) => outer.acquire(() => late.passed);
  await failureOf(new Scope().acquire(resource, { timeout: 0 }));
  late.open(disposable(log, 'late'));
  await settle();
  expect(log).toEqual(['late']);
});

describe('work that was given up on', () => {
  const writing = (log, query) => async (scope) => {
    await scope.acquire(transaction(log));
    await query.passed;
    return 'value';
  };

  test.for([
    ['a task', (scope, work) => scope.spawn(work)],
    ['a task of a task', (scope, work) => scope.spawn((inner) => inner.spawn(work))],
    ['a task of a child', (scope, work) => scope.child().spawn(work)],
    [
      'a child that commits by itself',
      async (scope, work) => {
        const child = scope.child();
        await work(child);
        child.commit();
        await child.disposeAsync();
      },
    ],
  ])('rolls back in %s beneath a timeout, even after a plain cancellation', async ([, start]) => {
    vi.useFakeTimers();
    const log = [];
    const query = gate();
    const scope = new Scope();
    const task = scope.spawn((own) => start(own, writing(log, query)), { timeout: 10 });
    const result = failureOf(task);
    await settle();
    task.cancel();
    await advance(10);
    expect(await result).toBeInstanceOf(TimeoutError);
    query.open();
    await settle();
    await scope.disposeAsync();
    expect(log).toEqual(['rollback']);
  });

  test.for([
    ['a sibling fails', (scope) => void scope.spawn(raise(boom))],
    ['a callback fails the scope', (scope) => scope.fail(boom)],
    ['the body throws', raise(boom)],
  ])('rolls back when %s, and its awaiter gets the cancellation', async ([, fail]) => {
    const log = [];
    const query = gate();
    let answers;
    const running = failureOf(
      Scope.run(async (scope) => {
        answers = Promise.allSettled([
          scope.spawn(writing(log, query)),
          scope.spawn(() => query.passed.then(() => 'read')),
        ]);
        await settle();
        fail(scope);
        await settle();
      }),
    );
    await settle().then(settle).then(settle);
    query.open();
    expect([await running, log]).toEqual([boom, ['rollback']]);
    // A task with nothing to roll back still gives its value.
    expect(await answers).toMatchObject([
      { reason: { code: 'TENURE_CANCELLED' } },
      { value: 'read' },
    ]);
  });

  test.for([
    ['it is cancelled', (scope, task) => task.cancel()],
    ['its owner is cancelled', (scope) => scope.cancel()],
    ['its owner closes cleanly', (scope) => void scope.disposeAsync()],
  ])('is not work that returns after %s', async ([, end]) => {
    const log = [];
    const query = gate();
    const scope = new Scope();
    const task = scope.spawn(writing(log, query));
    await settle();
    end(scope, task);
    query.open();
    expect([await task, log]).toEqual(['value', ['commit']]);
  });

  test.for([
    ['forgotten', (scope, work) => scope.forget(work)],
    ['within its grace', (scope, work) => void scope.spawn(work, { grace: 1e6 })],
  ])('is not work that is %s', async ([, start]) => {
    const log = [];
    const query = gate();
    const running = failureOf(
      Scope.run((scope) => (start(scope, writing(log, query)), settle().then(raise(boom)))),
    );
    await settle().then(settle);
    query.open();
    expect([await running, log]).toEqual([boom, ['commit']]);
  });

  test('is not work whose commit has begun: its awaiter gets the value', async () => {
    vi.useFakeTimers();
    const commit = gate();
    const task = new Scope().spawn((own) => (own.onExit(() => commit.passed), 'value'), {
      timeout: 10,
    });
    await advance(5000);
    commit.open();
    expect(await task).toBe('value');
  });

  test('is work that has returned, but whose own tasks outlast its timeout', async () => {
    vi.useFakeTimers();
    const log = [];
    const slow = gate();
    const scope = new Scope();
    const task = failureOf(
      scope.spawn((own) => (transaction(log)(own), own.forget(slow.passed)), { timeout: 10 }),
    );
    await advance(10);
    expect(await task).toBeInstanceOf(TimeoutError);
    slow.open();
    await scope.disposeAsync();
    expect(log).toEqual(['rollback']);
  });
});

test('Scope.run with a timeout that is not reached leaves no timer', async () => {
  vi.useFakeTimers();
  const running = Scope.run((scope) => sleep(5, scope).then(() => 'done'), { timeout: 50 });
  await advance(5);
  expect([await running, vi.getTimerCount()]).toEqual(['done', 0]);
});

describe('a deadline that passes after the work has ended', () => {
  test("rolls back while a resource's own task is still writing, and lets it finish first", async () => {
    vi.useFakeTimers();
    const log = [];
    const write = gate();
    const tx = (inner) => (
      transaction(log)(inner),
      void inner.spawn(() => write.passed.then(() => log.push('write')))
    );
    const task = failureOf(new Scope().spawn((own) => own.acquire(tx), { timeout: 50 }));
    await advance(50);
    expect(await task).toBeInstanceOf(TimeoutError);
    await settle().then(write.open).then(settle);
    expect(log).toEqual(['write', 'rollback']);
  });

  test('does not fail work whose child has begun to commit', async () => {
    vi.useFakeTimers();
    const commit = gate();
    const work = (own) => {
      const child = own.child();
      child.onExit(() => commit.passed);
      child.commit();
      return 'value';
    };
    const task = new Scope().spawn(work, { timeout: 50 });
    await advance(50).then(commit.open);
    expect(await task).toBe('value');
  });

  test('is no failure of a cancelled task whose rollback is slow', async () => {
    vi.useFakeTimers();
    const scope = new Scope();
    void scope.spawn((own) => (own.defer(() => sleep(100)), sleep(Infinity, own)), { timeout: 50 });
    const closing = scope.disposeAsync();
    await advance(50).then(() => advance(50));
    await expect(closing).resolves.toBeUndefined();
  });

  test('is not delayed by an inner rollback that was under way', async () => {
    vi.useFakeTimers();
    const inner = (own) => (own.defer(never), raise(boom)());
    const opening = failureOf(
      new Scope().acquire((outer) => outer.acquire(inner), { timeout: 50 }),
    );
    await advance(50);
    expect(await opening).toBeInstanceOf(TimeoutError);
  });
});

test('a value that an inner opening had, and its abandonment released, is not released again', async () => {
  const log = [];
  const late = gate();
  const value = disposable(log, 'value');
  const resource = (outer) => {
    outer.acquire((inner) => (inner.use(value), never())).catch(() => {});
    return late.passed;
  };
  await failureOf(new Scope().acquire(resource, { timeout: 0 }));
  late.open(value);
  await settle();
  expect(log).toEqual(['value']);
});
