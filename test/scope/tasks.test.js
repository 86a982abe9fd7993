import { errorsOf, every, Scope, sleep, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  captureConsole,
  collector,
  failureOf,
  gate,
  isPending,
  logged,
  never,
  raise,
  settle,
} from '../support/steer.js';

const boom = new Error('boom');

describe('spawn', () => {
  test('starts at once, and closes its own scope before it gives the result', async () => {
    const log = [];
    await using scope = new Scope();
    const task = scope.spawn((own) => (log.push('started'), logged(log, 'closed')(own)));
    expect(log).toEqual(['started']);
    expect(await task).toBe('closed');
    expect([log, scope.inspect().children]).toEqual([['started', 'closed'], []]);
  });

  test('gives even a synchronous throw to its awaiter alone', async () => {
    await using scope = new Scope();
    const awaiting = async () => await scope.spawn(raise(boom));
    expect(await failureOf(awaiting())).toBe(boom);
    expect(await failureOf(Promise.all([settle(), scope.spawn(raise(boom))]))).toBe(boom);
    expect(scope.signal.aborted).toBe(false);
  });

  test('unawaited, cancels the scope, whose close throws', async () => {
    const scope = new Scope();
    const sibling = scope.spawn((own) => sleep(Infinity, own));
    void scope.spawn(raise(boom));
    expect((await failureOf(sibling)).cause).toBe(boom);
    expect(await failureOf(scope.disposeAsync())).toBe(boom);
  });

  test('awaited late, takes its error back from the scope', async () => {
    const scope = new Scope();
    const task = scope.spawn(raise(boom));
    await settle();
    expect(await failureOf(task)).toBe(boom);
    await expect(scope.disposeAsync()).resolves.toBeUndefined();
  });

  test('run throws the failure, and not the cancellation that it caused', async () => {
    const body = (scope) => (void scope.spawn(raise(boom)), sleep(Infinity, scope));
    expect(await failureOf(Scope.run(body))).toBe(boom);
  });

  test('run throws the reason of an outside cancellation', async () => {
    const running = Scope.run((scope) => sleep(Infinity, scope), {
      signal: AbortSignal.abort('no'),
    });
    expect(await failureOf(running)).toBe('no');
  });

  test('failing inside an open resource, fails the owner now', async () => {
    const heartbeat = gate();
    const pool = (inner) => void inner.spawn(() => heartbeat.passed);
    const scope = new Scope();
    await scope.acquire((outer) => outer.acquire(pool));
    heartbeat.fail(boom);
    await settle();
    expect(scope.signal.reason.cause).toBe(boom);
    expect(await failureOf(scope.disposeAsync())).toBe(boom);
  });

  test('disposal cancels, waits, and throws only a real failure', async () => {
    await using scope = new Scope();
    await scope.spawn((own) => sleep(Infinity, own))[Symbol.asyncDispose]();
    const failing = scope.spawn((own) => sleep(Infinity, own).catch(raise(boom)));
    expect(await failureOf(failing[Symbol.asyncDispose]())).toBe(boom);
  });

  test('a timeout reaches the awaiter on time, while the close still waits for the work', async () => {
    vi.useFakeTimers();
    const work = gate();
    const scope = new Scope({ name: 'app' });
    const result = failureOf(scope.spawn(() => work.passed, { name: 'slow', timeout: 50 }));
    await advance(50);
    expect((await result).message).toBe('app/slow did not finish within 50 ms.');
    const closing = scope.disposeAsync();
    expect(await isPending(closing)).toBe(true);
    work.open();
    await closing;
  });
});

describe('a rejection', () => {
  const foreignAbort = new DOMException('not ours', 'AbortError');
  test.for([
    ['the reason itself', true, ({ reason }) => reason, false],
    ['caused by the reason', true, ({ reason }) => new Error('wrapped', { cause: reason }), false],
    ['an AbortError after the abort', true, () => foreignAbort, false],
    ['an AbortError with no abort', false, () => foreignAbort, true],
    ['another error after the abort', true, () => boom, true],
  ])('that is %s', async ([, isCancelled, makeError, isFailure]) => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    scope.forget((own) => Promise.resolve().then(() => Promise.reject(makeError(own.signal))));
    if (isCancelled) scope.cancel('stop');
    await scope.idle();
    expect(errors).toHaveLength(isFailure ? 1 : 0);
  });

  test('that was thrown just before the cancellation is a failure', async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    scope.forget(raise(foreignAbort));
    await scope.disposeAsync();
    expect(errors).toEqual([foreignAbort]);
  });

  test("from the task's own timeout is a failure", async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    scope.forget((own) => sleep(Infinity, own), { timeout: 0 });
    await scope.idle();
    expect(errors).toEqual([expect.any(TimeoutError)]);
  });
});

describe('forget', () => {
  test('reports to the nearest handler, by name, and siblings go on', async () => {
    const onError = vi.fn();
    await using scope = new Scope({ name: 'app', onError });
    const child = scope.child({ name: 'request' });
    child.forget(raise(boom), { name: 'audit' });
    child.forget(Promise.reject('promise'));
    await scope.idle();
    expect(onError.mock.calls).toEqual([
      [boom, { name: 'audit', path: 'app/request/audit' }],
      ['promise', { name: 'task', path: 'app/request/task' }],
    ]);
    expect(child.signal.aborted).toBe(false);
  });

  test('keeps a resource open for a task that uses it after a delay', async () => {
    const log = [];
    const delay = gate();
    const scope = new Scope();
    scope.forget(() => delay.passed.then(() => scope.forget(() => log.push('used'))));
    await scope.acquire(logged(log, 'released'));
    const closing = scope.disposeAsync();
    await settle();
    delay.open();
    await closing;
    expect(log).toEqual(['used', 'released']);
  });

  test('after the drain, starts nothing and says so', async () => {
    const { errors, onError } = collector();
    const work = vi.fn();
    const scope = new Scope({ onError });
    scope.defer(() => scope.forget(work));
    await scope.disposeAsync();
    scope.forget(Promise.reject(boom));
    await settle();
    expect(work).not.toHaveBeenCalled();
    expect(errors.map((error) => error.code ?? error)).toEqual([
      'TENURE_CLOSED',
      'TENURE_CLOSED',
      boom,
    ]);
  });

  test.for([
    ['there is no handler', undefined, 1],
    ['the handler throws', raise('handler'), 2],
    ['the handler rejects', () => Promise.reject('handler'), 2],
  ])('prints the errors when %s', async ([, onError, count]) => {
    const printed = captureConsole();
    await Scope.run((scope) => scope.forget(raise(boom), { name: 'audit' }), {
      name: 'app',
      onError,
    });
    await settle();
    const lines = [expect.stringMatching(/app\/audit.*boom/), expect.stringMatching(/handler$/)];
    expect(printed()).toEqual(lines.slice(0, count));
  });
});

describe('idle', () => {
  test('waits for tasks started meanwhile and in children, and cancels nothing', async () => {
    const [first, second] = [gate(), gate()];
    await using scope = new Scope();
    const child = scope.child().child();
    scope.forget(() => first.passed.then(() => child.forget(second.passed)));
    const idle = scope.idle();
    first.open();
    expect(await isPending(idle)).toBe(true);
    second.open();
    await idle;
    expect(child.signal.aborted).toBe(false);
  });

  test("does not wait for a resource's heartbeat", async () => {
    await using scope = new Scope();
    await scope.acquire((pool) => void pool.spawn((own) => sleep(Infinity, own)));
    expect(await isPending(scope.idle())).toBe(false);
  });

  test('gives up on its signal', async () => {
    const scope = new Scope();
    const caller = new Scope();
    scope.forget(never);
    const idle = failureOf(scope.idle(caller));
    caller.cancel('enough');
    expect(await idle).toBe('enough');
  });
});

describe('every', () => {
  test('never overlaps or piles up ticks, and gives each its own scope', async () => {
    vi.useFakeTimers();
    const log = [];
    const slow = gate();
    let ticks = 0;
    const scope = new Scope();
    void scope.spawn(
      every(100, (own) => {
        logged(log, ++ticks)(own);
        return ticks === 2 && slow.passed;
      }),
    );
    await advance(1000);
    expect([ticks, log]).toEqual([2, [1]]);
    slow.open();
    await advance(50);
    expect(log).toEqual([1, 2, 3]);
    await scope.disposeAsync();
    expect(vi.getTimerCount()).toBe(0);
  });

  test('ends on a failing tick', async () => {
    const body = (scope) => (scope.defer(raise('cleanup')), every(0, raise(boom))(scope));
    expect(errorsOf(await failureOf(Scope.run(body)))).toEqual([boom, 'cleanup']);
  });

  test('goes on after a failing tick when it has onError', async () => {
    vi.useFakeTimers();
    const { paths, onError } = collector();
    await using scope = new Scope({ name: 'app' });
    void scope.spawn(every(100, raise(boom), { onError }), { name: 'poll' });
    await advance(250);
    expect(paths).toEqual(['app/poll/tick', 'app/poll/tick']);
  });
});

test('the fast path makes no AbortController and sets no timer', async () => {
  const controllers = vi.fn();
  const timers = vi.spyOn(globalThis, 'setTimeout');
  vi.stubGlobal('AbortController', controllers);
  try {
    const body = async (scope) => {
      await scope.acquire(logged([], 'resource'));
      await scope.spawn(async () => {});
      await scope.lazy(async () => {}).get();
      scope.child().forget(async () => {});
    };
    await Scope.run(body);
    await Scope.run(body, { closeTimeout: 1000 });
  } finally {
    vi.unstubAllGlobals();
  }
  await settle();
  expect([controllers.mock.calls, timers.mock.calls]).toEqual([[], []]);
});

test.for([
  ['at once', (start) => start()],
  ['after an await', (start) => Promise.resolve().then(start)],
])(
  'an onError that starts a task %s does not go round for ever on a closed scope',
  async ([, when]) => {
    const printed = captureConsole();
    const onError = vi.fn(() => when(() => scope.forget(() => {})));
    const scope = new Scope({ onError });
    await scope.disposeAsync();
    scope.forget(() => {});
    await settle();
    expect([onError.mock.calls.length, printed().length]).toEqual([1, 1]);
  },
);

test("run drops the cancellation that a child's failure caused in the body", async () => {
  const body = (scope) => {
    const child = scope.child();
    void child.spawn(raise(boom));
    return sleep(Infinity, child);
  };
  expect(await failureOf(Scope.run(body))).toBe(boom);
});

test('returning a loop, instead of running it, is an error', async () => {
  const error = await failureOf(Scope.run(() => every(1, () => {})));
  expect(error).toMatchObject({
    code: 'TENURE_INVALID_ARGUMENT',
    message: expect.stringContaining('never started'),
  });
});
