import { backoff, errorsOf, every, Host, Pool, Scope, service, sleep } from 'tenure';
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
const codes = (errors) => errors.map(({ code }) => code);

describe('every, with a timeout', () => {
  test('a renewal that hangs fails the job at once, which rolls back', async () => {
    vi.useFakeTimers();
    const log = [];
    const lock = (scope) => void scope.spawn(every(100, never, { timeout: 50 }));
    const job = failureOf(
      Scope.run(async (scope) => {
        await scope.acquire(lock);
        await scope.acquire(transaction(log));
        await sleep(60_000, scope);
      }),
    );
    for (const ms of [100, 50]) await advance(ms);
    expect((await job).message).toBe('scope/lock/loop/never did not finish within 50 ms.');
    expect(log).toEqual(['rollback']);
  });

  test('so does one whose function has left a task that hangs', async () => {
    vi.useFakeTimers();
    await using scope = new Scope();
    const tick = (own) => void own.spawn(never);
    const loop = failureOf(scope.spawn(every(100, tick, { timeout: 50 })));
    for (const ms of [100, 50]) await advance(ms);
    expect((await loop).code).toBe('TENURE_TIMEOUT');
  });

  test('with onError, a tick that times out is reported and the loop goes on', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const tick = vi.fn((scope) => sleep(60_000, scope));
    await using scope = new Scope();
    void scope.spawn(every(100, tick, { timeout: 50, onError }));
    for (const ms of [100, 50, 50, 50]) await advance(ms);
    expect(codes(errors)).toEqual(['TENURE_TIMEOUT', 'TENURE_TIMEOUT']);
    expect(tick).toHaveBeenCalledTimes(2);
  });

  test('ticks still never overlap, and each that is skipped is reported', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const slow = gate();
    const tick = vi.fn(() => slow.passed);
    await using scope = new Scope();
    void scope.spawn(every(100, tick, { timeout: 50, onError }));
    for (const ms of [100, 50, 50]) await advance(ms);
    expect(tick).toHaveBeenCalledOnce();
    expect(errors[1].message).toMatch(
      /has not ended since its timeout, so the next tick was skipped/,
    );
    slow.open();
    await advance(100);
    expect(tick).toHaveBeenCalledTimes(2);
    expect(errors).toHaveLength(2);
  });
});

test('every waits for a tick that returns a bare thenable', async () => {
  vi.useFakeTimers();
  // oxlint-disable-next-line unicorn/no-thenable
  const tick = vi.fn(() => ({ then: (resolve) => void setTimeout(() => resolve(), 100) }));
  await using scope = new Scope();
  void scope.spawn(every(10, tick));
  for (const ms of [10, 50, 49]) await advance(ms);
  expect(tick).toHaveBeenCalledOnce();
  scope.cancel();
  await advance(1);
});

describe('forEach, with onError', () => {
  test('reports an item that fails, rolls that back, and goes on', async () => {
    const log = [];
    const { errors, paths, onError } = collector();
    async function send(scope, item) {
      transaction(log)(scope);
      if (item === 2) throw boom;
    }
    await Scope.run((scope) => scope.forEach([1, 2, 3], send, { concurrency: 1, onError }));
    expect(log).toEqual(['commit', 'rollback', 'commit']);
    expect([errors, paths]).toEqual([[boom], ['scope/forEach/send']]);
  });

  test('reports an item once its tries are used up', async () => {
    const { errors, onError } = collector();
    const work = vi.fn(raise(boom));
    const retry = backoff({ attempts: 3, delay: 0 });
    await Scope.run((scope) => scope.forEach([1, 2], work, { retry, onError }));
    expect(errors).toEqual([boom, boom]);
    expect(work).toHaveBeenCalledTimes(6);
  });

  test.for([undefined, backoff({ attempts: 1 })])(
    'reports a timeout, and what that item throws later',
    async (retry) => {
      const { errors, onError } = collector();
      const slow = gate();
      await Scope.run(async (scope) => {
        await scope.forEach([1], () => slow.passed, { timeout: 1, onError, retry });
        slow.fail(boom);
      });
      expect(errors).toEqual([expect.objectContaining({ code: 'TENURE_TIMEOUT' }), boom]);
    },
  );

  test('reports an item that cancels itself, and cancels no other', async () => {
    const { errors, onError } = collector();
    const work = (scope, item) => (item === 1 && scope.cancel('skip'), sleep(1, scope));
    await Scope.run((scope) => scope.forEach([1, 2], work, { onError }));
    expect(errors).toEqual(['skip']);
  });

  test('a cancellation and a failure of the input still end it', async () => {
    const { errors, onError } = collector();
    await using scope = new Scope();
    function* input() {
      yield 1;
      throw boom;
    }
    const work = (own) => sleep(60_000, own);
    expect(await failureOf(scope.forEach(input(), work, { onError }))).toBe(boom);
    const group = failureOf(scope.forEach([1], work, { onError }));
    scope.cancel('enough');
    expect(await group).toBe('enough');
    expect(errors).toEqual([]);
  });

  test('a group that gives results refuses it', async () => {
    await using scope = new Scope();
    const call = () => scope.map([], () => {}, { onError() {} });
    expect(thrownBy(call).code).toBe('TENURE_INVALID_ARGUMENT');
  });
});

describe('acquireAll', () => {
  test('opens side by side, gives the values in order, and leaves them open', async () => {
    const log = [];
    const second = gate();
    await Scope.run(async (scope) => {
      const values = await scope.acquireAll([
        (own) => second.passed.then(() => logged(log, 'a')(own)),
        (own) => (second.open(), logged(log, 'b')(own)),
      ]);
      expect([values, log]).toEqual([['a', 'b'], []]);
      await scope.acquireAll([transaction(log)]);
      expect(await scope.acquireAll([])).toEqual([]);
    });
    expect(log).toEqual(['commit', 'a', 'b']);
  });

  test('if one fails, all are cancelled and released before the error is thrown', async () => {
    const log = [];
    const unwinding = gate();
    await using scope = new Scope();
    const opening = failureOf(
      scope.acquireAll([
        transaction(log),
        (own) => (logged(log, 'heeds')(own), sleep(60_000, own)),
        (own) =>
          unwinding.passed.then(() => ({ [Symbol.dispose]: () => log.push(own.signal.aborted) })),
        () => settle().then(raise(boom)),
      ]),
    );
    await settle();
    expect(await isPending(opening)).toBe(true);
    unwinding.open();
    expect(await opening).toBe(boom);
    expect(log).toEqual(['heeds', true, 'rollback']);
    expect(scope.signal.aborted).toBe(false);
  });

  test('throws every error, whenever each comes', async () => {
    const all = ['at once', 'as well', 'later', 'slow rollback', 'release'].map(
      (m) => new Error(m),
    );
    const { errors, onError } = collector();
    await using scope = new Scope({ onError });
    const error = await failureOf(
      scope.acquireAll([
        (own) => own.defer(raise(all[4])),
        raise(all[0]),
        raise(all[1]),
        () => settle().then(raise(all[2])),
        (own) => (own.defer(settle), raise(all[3])()),
      ]),
    );
    expect(new Set(errorsOf(error))).toEqual(new Set(all));
    expect(errors).toEqual([]);
  });

  test('takes the options of acquire, for all of them as one', async () => {
    const log = [];
    await using scope = new Scope({ name: 'app' });
    const error = await failureOf(scope.acquireAll([logged(log, 'a'), never], { timeout: 1 }));
    expect(error.message).toBe('app/acquireAll did not open within 1 ms.');
    expect(log).toEqual(['a']);
  });

  test('refuses bad arguments before anything opens', async () => {
    const resource = vi.fn();
    await using scope = new Scope();
    expect(thrownBy(() => scope.acquireAll([resource, 1])).message).toMatch(/^resources\[1\] must/);
    expect(thrownBy(() => scope.acquireAll(resource)).message).toMatch(/must be an array/);
    expect(thrownBy(() => scope.acquireAll([resource], 5)).message).toMatch(/^options must/);
    expect(resource).not.toHaveBeenCalled();
  });
});

describe('isCancellation', () => {
  const driverError = () => Object.assign(new Error('canceling statement'), { code: '57014' });
  const isCancellation = (error) => error.code === '57014';
  /** Answers its signal with an error of its own. */
  const query = ({ signal }, make = driverError) =>
    new Promise((_, reject) => signal.addEventListener('abort', () => reject(make(signal.reason))));

  test("makes a driver's answer to a signal a cancellation, whose reason the caller gets", async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ isCancellation, onError });
    const child = scope.child();
    const results = [child.spawn(query), child.all([query]), child.acquire(query)].map(failureOf);
    child.forget(query, { grace: 0 });
    await scope.disposeAsync();
    expect(codes(await Promise.all(results))).toEqual(Array(3).fill('TENURE_CANCELLED'));
    expect(errors).toEqual([]);
  });

  test('leaves a deadline with its one TimeoutError', async () => {
    const error = await failureOf(Scope.run(query, { timeout: 1, isCancellation }));
    expect(error.code).toBe('TENURE_TIMEOUT');
    expect(codes(errorsOf(await failureOf(Scope.run(query, { timeout: 1 }))))).toEqual([
      'TENURE_TIMEOUT',
      '57014',
    ]);
  });

  test("is inherited by a host's services, a pool that is passed to use, and a group's input", async () => {
    const { errors, onError } = collector();
    const host = new Host([service({ name: 'db', start: (scope) => query(scope) })], {
      isCancellation,
      onError,
    });
    const starting = failureOf(host.start());
    await host.stop();
    expect((await starting).code).toBe('TENURE_CANCELLED');

    const scope = new Scope({ isCancellation, onError });
    scope.use(new Pool(query, { min: 1 }));
    async function* rows() {
      yield await query(scope);
    }
    const reading = failureOf(scope.forEach(rows(), () => {}));
    await settle();
    await scope.disposeAsync();
    expect((await reading).code).toBe('TENURE_CANCELLED');
    expect(errors).toEqual([]);
  });

  test('is not asked about work whose own signal has not aborted, nor when that is passed on', async () => {
    const asked = vi.fn(() => true);
    const error = driverError();
    await using scope = new Scope({ isCancellation: asked });
    const task = scope.spawn(async (own) => {
      const inner = own.spawn(() => settle().then(raise(error)), { grace: 5000 });
      own.cancel();
      await inner;
    });
    expect(await failureOf(task)).toBe(error);
    expect(asked).not.toHaveBeenCalled();
  });

  test("is never asked about a cleanup's error", async () => {
    const asked = vi.fn(() => true);
    const all = [driverError(), driverError(), driverError()];
    const scope = new Scope({ isCancellation: asked });
    void scope.spawn(async (own) => {
      await using inner = own.child();
      inner.defer(raise(all[0]));
      own.onCancel(raise(all[1]));
      await sleep(60_000, own).catch(() => {});
    });
    scope.defer(raise(all[2]));
    expect(new Set(errorsOf(await failureOf(scope.disposeAsync())))).toEqual(new Set(all));
    expect(asked).not.toHaveBeenCalled();
  });

  test.for([
    ['throws', raise(boom), /boom/],
    ['is async', async () => true, /must be true or false/],
  ])('one that %s excuses nothing, and is reported', async ([, broken, message]) => {
    const { errors, onError } = collector();
    const scope = new Scope({ isCancellation: broken, onError });
    void scope.spawn(query);
    expect((await failureOf(scope.disposeAsync())).code).toBe('57014');
    expect(errors.map(String)).toEqual([expect.stringMatching(message)]);
  });

  test('with no option, an error that quotes the reason is a cancellation', async () => {
    const quoting = (reason) => new Error(`MCP error -32001: ${String(reason)}`);
    const close = (reason) => {
      const scope = new Scope();
      void scope.spawn((own) => query(own, quoting));
      scope.cancel(reason);
      return scope.disposeAsync();
    };
    await close();
    await close(new Error('the user left'));
    const summary = (reason) =>
      new AggregateError([reason, boom], `failed: ${String(reason)}; boom`);
    const scope = new Scope();
    void scope.spawn((own) => query(own, summary));
    expect((await failureOf(scope.disposeAsync())).errors).toContain(boom);
    // Either would be found in too many messages.
    expect((await failureOf(close('e'))).message).toMatch(/^MCP/);
    expect((await failureOf(close(new Error()))).message).toMatch(/^MCP/);
  });
});

describe('a chain', () => {
  const chainOf = (errors) =>
    failureOf(Scope.run((scope) => errors.forEach((error) => scope.defer(raise(error)))));

  test('has the errors that errorsOf gives, and no code', async () => {
    const all = ['a', 'b', 'c'].map((code) => Object.assign(new Error(code), { code }));
    const chain = await chainOf(all);
    expect(chain.errors).toEqual(all.toReversed());
    expect(chain.errors).toEqual(errorsOf(chain));
    expect('code' in chain).toBe(false);
    expect(Object.keys(chain)).toEqual([]);
  });

  test('can still be frozen, or given errors of its own', async () => {
    expect(Object.freeze(await chainOf([1, 2])).errors).toEqual([2, 1]);
    expect(Object.assign(await chainOf([1, 2]), { errors: 'mine' }).errors).toBe('mine');
  });
});
