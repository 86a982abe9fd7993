import { AsyncLazy, backoff, errorsOf, Scope, sleep, TimeoutError } from 'tenure';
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

const boom = new Error('boom');

test('a resource takes its place when it finishes opening', async () => {
  const log = [];
  const slow = gate();
  const scope = new Scope();
  const first = scope.acquire((inner) => slow.passed.then(() => logged(log, 'slow')(inner)));
  await scope.acquire(logged(log, 'quick'));
  slow.open();
  await first;
  await scope.disposeAsync();
  expect(log).toEqual(['slow', 'quick']);
});

test('a failed opening is rolled back before the caller hears, and leaves the owner alone', async () => {
  await using scope = new Scope();
  const outcomes = [];
  const error = await failureOf(
    scope.acquire((inner) => {
      inner.onExit((outcome) => settle().then(() => outcomes.push(outcome)));
      inner.defer(raise('cleanup'));
      throw boom;
    }),
  );
  expect(errorsOf(error)).toEqual([boom, 'cleanup']);
  expect(outcomes).toEqual([{ ok: false, error: boom }]);
  expect([scope.signal.aborted, scope.inspect().children]).toEqual([false, []]);
});

test('an open resource stays live until its own turn', async () => {
  const scope = new Scope();
  const signal = await scope.acquire((inner) => inner.signal);
  let wasAborted;
  scope.defer(() => (wasAborted = signal.aborted));
  scope.cancel();
  await scope.disposeAsync();
  expect([wasAborted, signal.aborted]).toEqual([false, true]);
});

test('releases a value that arrives after its scope has begun to close', async () => {
  const log = [];
  const late = gate();
  const scope = new Scope();
  scope.defer(() => log.push('older'));
  const opening = failureOf(scope.acquire(() => late.passed));
  const closing = scope.disposeAsync();
  expect((await opening).code).toBe('TENURE_CANCELLED');
  expect(await isPending(closing)).toBe(true);
  late.open(disposable(log, 'late'));
  await closing;
  expect(log).toEqual(['late', 'older']);
});

describe.for([
  ['a timeout', () => [{ timeout: 50 }, () => advance(50)]],
  ['a signal', (controller) => [{ signal: controller.signal }, () => controller.abort()]],
])('on %s', ([, arrange]) => {
  test.for([
    ['returned', (_, value) => value],
    ['used', (inner, value) => inner.use(value)],
  ])('rolls back at once, and releases a value that is %s later', async ([, handOver]) => {
    vi.useFakeTimers();
    const log = [];
    const late = gate();
    const { errors, onError } = collector();
    const [options, trigger] = arrange(new AbortController());
    const scope = new Scope({ onError });
    const resource = async (inner) => {
      inner.use(disposable(log, 'early'));
      return handOver(inner, await late.passed);
    };
    const opening = failureOf(scope.acquire(resource, options));
    await trigger();
    expect((await opening).name).toMatch(/TimeoutError|AbortError/);
    await scope.disposeAsync();
    expect(log).toEqual(['early']);
    late.open(disposable(log, 'late'));
    await settle();
    expect([log, errors]).toEqual([['early', 'late'], []]);
  });

  test('lets a function that heeds its signal unwind before the rollback', async () => {
    vi.useFakeTimers();
    const log = [];
    const [options, trigger] = arrange(new AbortController());
    const resource = (inner) => {
      logged(log, 'released')(inner);
      return sleep(Infinity, inner).finally(() => log.push('unwound'));
    };
    const opening = failureOf(new Scope().acquire(resource, options));
    await trigger();
    await opening;
    expect(log).toEqual(['unwound', 'released']);
  });
});

test('does not start under a cancelled scope or an aborted signal', async () => {
  const resource = vi.fn();
  const scope = new Scope();
  expect(await failureOf(scope.acquire(resource, { signal: AbortSignal.abort('no') }))).toBe('no');
  scope.cancel('stop');
  expect(await failureOf(scope.acquire(resource))).toBe('stop');
  expect(resource).not.toHaveBeenCalled();
});

describe('a returned disposable is released exactly once', () => {
  test.for([
    ['just returned', (value) => () => value],
    ['used', (value) => (scope) => scope.use(value)],
    ['adopted', (value) => (scope) => scope.adopt(value, () => value[Symbol.asyncDispose]())],
    ['used in a child', (value) => (scope) => scope.child().use(value)],
    ['used in the owner', (value, owner) => () => owner.use(value)],
    ['from an inner resource', (value) => (scope) => scope.acquire(() => value)],
    ['from a lazy', (value, owner) => () => owner.lazy(() => value).get()],
    [
      'used in a stack that it then took over',
      (value) => (scope) => {
        const stack = new Scope();
        stack.use(value);
        scope.use(stack.move());
        return value;
      },
    ],
    ['moved out', (value) => (scope) => (scope.use(value), scope.move())],
  ])('when %s', async ([, make]) => {
    const log = [];
    const scope = new Scope();
    await scope.acquire(make(disposable(log, 'value'), scope));
    await scope.disposeAsync();
    expect(log).toEqual(['value']);
  });

  test('by the resource that it came from, not by a borrower', async () => {
    const log = [];
    await using lazy = new AsyncLazy(() => disposable(log, 'value'));
    await Scope.run((scope) => scope.acquire(() => lazy.get()));
    expect(log).toEqual([]);
  });

  test('each time a pool hands it out', async () => {
    const log = [];
    const pooled = disposable(log, 'pooled');
    for (let round = 0; round < 2; round++) await Scope.run((scope) => scope.acquire(() => pooled));
    expect(log).toHaveLength(2);
  });

  test('when it is returned after a rollback has released it', async () => {
    const log = [];
    const late = gate();
    const resource = async (scope) => {
      const value = scope.use(disposable(log, 'value'));
      await late.passed;
      return value;
    };
    await failureOf(new Scope().acquire(resource, { timeout: 0 }));
    late.open();
    await settle();
    expect(log).toEqual(['value']);
  });
});

test('a resource may return its own scope, and be closed early through it', async () => {
  const log = [];
  await using scope = new Scope();
  const own = await scope.acquire((inner) => (logged(log, 'own')(inner), inner));
  await own.disposeAsync();
  expect([log, scope.inspect().children]).toEqual([['own'], []]);
});

test('results of run and of tasks are not owned', async () => {
  const log = [];
  await Scope.run((scope) => scope.spawn(() => disposable(log, 'value')));
  expect(log).toEqual([]);
});

test('a task that fails while a resource opens fails the opening, even if that hangs', async () => {
  const resource = (inner) => (void inner.spawn(raise(boom)), never());
  expect(await failureOf(new Scope().acquire(resource))).toBe(boom);
});

describe('retry', () => {
  test('rolls back each try, times each apart, and throws the last error', async () => {
    vi.useFakeTimers();
    const log = [];
    let tries = 0;
    const resource = (inner) => {
      logged(log, ++tries)(inner);
      return tries === 1 ? Promise.reject(boom) : never();
    };
    const options = { timeout: 50, retry: backoff({ attempts: 2, delay: 100 }) };
    const opening = failureOf(new Scope().acquire(resource, options));
    await advance(100);
    await advance(49);
    expect([tries, log]).toEqual([2, [1]]);
    await advance(1);
    expect(await opening).toBeInstanceOf(TimeoutError);
    expect(log).toEqual([1, 2]);
  });

  test('reports the errors of a rollback that it moves on from', async () => {
    const { errors, onError } = collector();
    let tries = 0;
    const resource = (inner) => {
      if (++tries > 1) return 'open';
      inner.defer(raise('rollback'));
      throw boom;
    };
    const scope = new Scope({ onError });
    expect(await scope.acquire(resource, { retry: backoff({ delay: 0 }) })).toBe('open');
    expect(errors).toEqual(['rollback']);
  });

  test('ends its pause when the owner closes', async () => {
    vi.useFakeTimers();
    const scope = new Scope();
    const opening = failureOf(scope.acquire(raise(boom), { retry: backoff({ delay: 1000 }) }));
    await settle();
    await scope.disposeAsync();
    expect([(await opening).code, vi.getTimerCount()]).toEqual(['TENURE_CANCELLED', 0]);
  });

  test('keeps the errors of the rollback when the owner closes while the policy decides', async () => {
    const decision = gate();
    const scope = new Scope();
    const resource = (inner) => (inner.defer(raise('rollback')), raise(boom)());
    const opening = failureOf(
      scope.acquire(resource, { retry: { start: () => () => decision.passed } }),
    );
    await settle();
    const closing = failureOf(scope.disposeAsync());
    await opening;
    decision.open(undefined);
    expect(errorsOf(await closing)).toEqual([boom, 'rollback']);
  });

  test('waits for a try that has failed while its function runs on', async () => {
    const log = [];
    const slow = gate();
    const resource = vi
      .fn(() => log.push('second'))
      .mockImplementationOnce((inner) => {
        void inner.spawn(raise(boom));
        logged(log, 'first released')(inner);
        return slow.passed;
      });
    const opening = new Scope().acquire(resource, { retry: backoff({ delay: 0 }) });
    await settle().then(settle).then(settle);
    slow.open();
    await opening;
    expect(log).toEqual(['first released', 'second']);
  });

  test('keeps both errors when the policy is at fault', async () => {
    const retry = { start: () => () => 'soon' };
    const errors = errorsOf(await failureOf(new Scope().acquire(raise(boom), { retry })));
    expect(errors).toEqual([boom, expect.objectContaining({ code: 'TENURE_INVALID_ARGUMENT' })]);
  });
});

test.for([
  [
    'its lazy',
    async (scope, resource) => {
      const lazy = scope.lazy(resource);
      await lazy.get();
      return lazy;
    },
  ],
  ['its moved scope', (scope, resource) => (resource(scope), scope.move())],
])("what a resource returns as %s sees the owner's outcome", async ([, make]) => {
  const outcomes = [];
  const transaction = (scope) => scope.onExit(({ ok }) => outcomes.push(ok));
  const open = (scope) => scope.acquire((inner) => make(inner, transaction));
  await Scope.run(open);
  await failureOf(Scope.run((scope) => open(scope).then(raise(boom))));
  expect(outcomes).toEqual([true, false]);
});

test('the close that waits for a cancelled opening throws the errors of its rollback', async () => {
  const late = gate();
  const scope = new Scope();
  const opening = failureOf(scope.acquire((inner) => (inner.defer(raise(boom)), late.passed)));
  const closing = failureOf(scope.disposeAsync());
  await opening;
  late.open();
  expect(await closing).toBe(boom);
});
