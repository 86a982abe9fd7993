import { errorsOf, every, Scope, sleep, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { transaction } from '../support/resources.js';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  logged,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';

const boom = new Error('boom');

describe('grace', () => {
  test('lets a task acquire, spawn and commit after its owner has begun to close', async () => {
    const log = [];
    const charged = gate();
    const scope = new Scope();
    await scope.acquire(logged(log, 'db'));
    scope.child().forget(
      async (own) => {
        await charged.passed;
        await own.acquire(transaction(log));
        log.push(await own.spawn(({ signal }) => signal.aborted));
      },
      { grace: 5000 },
    );
    const closing = scope.disposeAsync();
    charged.open();
    await closing;
    expect(log).toEqual([false, 'commit', 'db']);
  });

  test('counts from the cancellation, and a task that is cut then fails by name and rolls back', async () => {
    vi.useFakeTimers();
    const log = [];
    const { errors, onError } = collector();
    const scope = new Scope({ name: 'app', onError });
    scope.forget((own) => (transaction(log)(own), sleep(Infinity, own).catch(() => {})), {
      name: 'audit',
      grace: 100,
    });
    await advance(1000);
    scope.cancel();
    await advance(50);
    const closing = scope.disposeAsync();
    await advance(49);
    expect(await isPending(closing)).toBe(true);
    await advance(1);
    await closing;
    expect([errors.map(String), log, vi.getTimerCount()]).toEqual([
      ['TimeoutError: app/audit did not finish within its grace of 100 ms.'],
      ['rollback'],
      0,
    ]);
  });

  test('stops a loop, but not its job', async () => {
    const log = [];
    const slow = gate();
    const scope = new Scope();
    void scope.spawn(async (loop) => {
      while (!loop.signal.aborted)
        log.push(
          await loop.spawn((job) => slow.passed.then(() => job.signal.aborted), { grace: 5000 }),
        );
    });
    const closing = scope.disposeAsync();
    slow.open();
    await closing;
    expect(log).toEqual([false]);
  });

  test('is given in full to a task that starts during the drain', async () => {
    vi.useFakeTimers();
    const log = [];
    const scope = new Scope();
    const second = (own) => sleep(90, own).then(() => log.push('written'));
    scope.forget((own) => sleep(90, own).then(() => scope.forget(second, { grace: 100 })), {
      grace: 100,
    });
    const closing = scope.disposeAsync();
    await advance(180);
    await closing;
    expect(log).toEqual(['written']);
  });

  test.for([
    ['cancel()', () => ({}), (task) => task.cancel('now')],
    [
      'signal',
      (controller) => ({ signal: controller.signal }),
      (_, controller) => controller.abort('now'),
    ],
  ])("does not delay the task's own %s", async ([, options, end]) => {
    vi.useFakeTimers();
    const controller = new AbortController();
    const scope = new Scope();
    const task = scope.spawn((own) => sleep(Infinity, own), {
      grace: 5000,
      ...options(controller),
    });
    scope.cancel();
    end(task, controller);
    expect([await failureOf(task), vi.getTimerCount()]).toEqual(['now', 0]);
  });

  test('does not delay its own timeout', async () => {
    vi.useFakeTimers();
    const scope = new Scope();
    const task = failureOf(
      scope.spawn((own) => sleep(Infinity, own), { grace: 5000, timeout: 10 }),
    );
    scope.cancel();
    await advance(10);
    expect([(await task).message, vi.getTimerCount()]).toEqual([
      expect.stringMatching(/within 10 ms/),
      0,
    ]);
  });

  test('is bounded by closeTimeout', async () => {
    vi.useFakeTimers();
    const log = [];
    const scope = new Scope({ closeTimeout: 50 });
    scope.forget((own) => (transaction(log)(own), sleep(Infinity, own)), { grace: Infinity });
    const closing = failureOf(scope.disposeAsync());
    await advance(50);
    expect([await closing, log]).toEqual([expect.any(TimeoutError), ['rollback']]);
  });

  test('is not inherited', async () => {
    const reasons = [];
    await using scope = new Scope();
    await scope.spawn(
      (own) =>
        own.forget((inner) => sleep(Infinity, inner).catch((reason) => reasons.push(reason.code))),
      { grace: 1e6 },
    );
    expect(reasons).toEqual(['TENURE_CANCELLED']);
  });

  test('lets a tick finish, and starts no other', async () => {
    vi.useFakeTimers();
    const log = [];
    const scope = new Scope();
    void scope.spawn(
      every(100, (own) => sleep(50, own).then(() => log.push('flushed')), { grace: 5000 }),
    );
    await advance(110);
    const closing = scope.disposeAsync();
    await advance(40);
    await closing;
    expect([log, vi.getTimerCount()]).toEqual([['flushed'], 0]);
  });

  test.for(['spawn', 'forget'])('is checked by %s, and so is the signal', (method) => {
    expect(thrownBy(() => new Scope()[method](never, { grace: -1 }))).toBeInstanceOf(RangeError);
    expect(thrownBy(() => new Scope()[method](never, { signal: {} })).message).toMatch(
      /^signal must be/,
    );
  });
});

describe('onCancel', () => {
  test('runs once, at the cancellation, and the close waits for it and throws its error', async () => {
    const log = [];
    const slow = gate();
    const scope = new Scope();
    scope.defer(() => log.push('cleanup'));
    scope.onCancel(() => (log.push('action'), slow.passed));
    scope.cancel();
    const closing = failureOf(scope.disposeAsync());
    await settle();
    expect(log).toEqual(['action']);
    slow.fail(boom);
    expect([await closing, log]).toEqual([boom, ['action', 'cleanup']]);
  });

  test('interrupts an opening that takes no signal', async () => {
    const connecting = gate();
    const scope = new Scope();
    const opening = failureOf(
      scope.acquire((inner) => (inner.onCancel(() => connecting.open()), connecting.passed)),
    );
    await scope.disposeAsync();
    expect((await opening).code).toBe('TENURE_CANCELLED');
  });

  test('runs at once on a cancelled or closed scope, and never once it is disposed', async () => {
    const { errors, onError } = collector();
    const action = vi.fn();
    const scope = new Scope({ onError });
    {
      using _ = scope.onCancel(action);
    }
    scope.cancel();
    expect(action).not.toHaveBeenCalled();
    scope.onCancel(action);
    expect(action.mock.calls).toEqual([[]]);
    await scope.disposeAsync();
    scope.onCancel(raise(boom));
    await settle();
    expect(errors).toEqual([boom]);
  });

  test('of an open resource waits for its turn', async () => {
    const log = [];
    const scope = new Scope();
    await scope.acquire((inner) => void inner.onCancel(() => log.push('action')));
    scope.defer(() => log.push('newer'));
    await scope.disposeAsync();
    expect(log).toEqual(['newer', 'action']);
  });

  test('has an AbortError taken for a failure, and is named when it hangs', async () => {
    vi.useFakeTimers();
    const abort = new DOMException('not ours', 'AbortError');
    const scope = new Scope({ name: 'app', closeTimeout: 50 });
    scope.onCancel(raise(abort));
    scope.onCancel(never);
    const closing = failureOf(scope.disposeAsync());
    await advance(50);
    expect(errorsOf(await closing)).toEqual([
      abort,
      expect.objectContaining({ message: expect.stringMatching(/^app\/never did not/) }),
    ]);
  });

  test('goes with a scope that is moved', async () => {
    const moved = await Scope.run((scope) => (scope.onCancel(raise(boom)), scope.move()));
    expect(await failureOf(moved.disposeAsync())).toBe(boom);
  });
});

describe('fail', () => {
  test('in an open resource cancels the owner, whose close rolls back and throws', async () => {
    const log = [];
    const body = async (scope) => {
      await scope.acquire(transaction(log));
      const fail = await scope.acquire((inner) => (error) => inner.fail(error));
      fail(boom);
      await sleep(Infinity, scope);
    };
    expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback']]);
  });

  test('fails an opening that hangs', async () => {
    expect(await failureOf(new Scope().acquire((inner) => (inner.fail(boom), never())))).toBe(boom);
  });

  test("joins the close's errors during it, and goes to onError after it", async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    scope.defer(() => scope.fail(undefined));
    expect(await failureOf(scope.disposeAsync())).toBe(undefined);
    scope.fail(boom);
    expect(errors).toEqual([boom]);
  });
});

test.for([
  ['a cleanup', (scope, drain) => scope.defer(drain)],
  ['a resource', (scope, drain) => scope.acquire((inner) => inner.defer(drain))],
])(
  'work with a grace that is forgotten during the turn of %s finishes before anything older is released',
  async ([, add]) => {
    const log = [];
    const scope = new Scope();
    logged(log, 'db')(scope);
    await add(scope, () =>
      scope.forget((own) => sleep(1, own).then(() => log.push('audit')), { grace: 5000 }),
    );
    await scope.disposeAsync();
    expect(log).toEqual(['audit', 'db']);
  },
);

test('a chain of tasks with a grace ends at closeTimeout', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const scope = new Scope({ closeTimeout: 50, onError });
  const next = () => scope.forget(() => sleep(20).then(next), { grace: 5000 });
  next();
  const closing = failureOf(scope.disposeAsync());
  await advance(50).then(() => advance(1000));
  expect([await closing, errors.map(({ code }) => code), vi.getTimerCount()]).toEqual([
    expect.any(TimeoutError),
    ['TENURE_CLOSED'],
    0,
  ]);
});
