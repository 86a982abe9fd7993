// How a group that ends early closes its input.

import { errorsOf, Scope, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { transaction } from '../support/resources.js';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  readAll,
  settle,
} from '../support/steer.js';

const [boom, bang] = ['boom', 'bang'].map((message) => new Error(message));
const failsSoon = () => settle().then(raise(boom));

/** Each gives one item and then stays quiet. It calls `close` when it is closed. */
const QUIET = [
  [
    'a web stream',
    (close) => new ReadableStream({ start: (controller) => controller.enqueue(1), cancel: close }),
  ],
  [
    'a ScopedStream',
    (close) =>
      new Scope().stream(async function* (scope) {
        scope.defer(close);
        yield 1;
        await sleep(Infinity, scope);
      }),
  ],
];

const GROUPS = [
  ['forEach', (scope, items, work) => scope.forEach(items, work)],
  [
    'forEach, between pulls',
    (scope, items, work) => scope.forEach(items, work, { concurrency: 1 }),
  ],
  ['mapStream', (scope, items, work) => readAll(scope.mapStream(items, work, { concurrency: 2 }))],
];

describe.for(QUIET)('%s that is quiet', ([, quiet]) => {
  test.for(GROUPS)('is closed by %s before its owner goes on, with one error', async ([, run]) => {
    const [log, { errors, onError }] = [[], collector()];
    const input = quiet(() => settle().then(() => log.push('closed')));
    const body = (scope) => (transaction(log)(scope), run(scope, input, failsSoon));
    expect([await failureOf(Scope.run(body, { onError })), log]).toEqual([
      boom,
      ['closed', 'rollback'],
    ]);
    expect([errors, input.locked ?? false]).toEqual([[], false]);
  });

  test.for(GROUPS)('has the error of its close kept by %s', async ([, run]) => {
    const { errors, onError } = collector();
    const body = (scope) => run(scope, quiet(raise(bang)), failsSoon);
    expect([...errorsOf(await failureOf(Scope.run(body, { onError }))), ...errors]).toEqual([
      boom,
      bang,
    ]);
  });

  test('is closed when the owner closes, and before that releases anything', async () => {
    const log = [];
    const scope = new Scope();
    transaction(log)(scope);
    const input = quiet(() => settle().then(() => log.push('closed')));
    const group = failureOf(scope.forEach(input, () => {}));
    await settle();
    await scope.disposeAsync();
    expect([(await group).code, log]).toEqual(['TENURE_CANCELLED', ['closed', 'rollback']]);
  });
});

test('a web stream is unlocked at its end, and after its error', async () => {
  const whole = new Scope().stream(() => [1, 2]).toReadable();
  const broken = new Scope().stream(raise(boom)).toReadable();
  const scope = new Scope();
  expect(await scope.map(whole, (_, item) => item)).toEqual([1, 2]);
  expect(await failureOf(scope.map(broken, never))).toBe(boom);
  expect([whole.locked, broken.locked]).toEqual([false, false]);
});

describe('a generator in mid-pull', () => {
  function query(log, fetched, options) {
    async function* cursor() {
      try {
        yield 1;
        yield await fetched;
      } finally {
        await settle();
        log.push('cursor');
      }
    }
    const body = async (scope) => {
      scope.child().defer(() => log.push('connection'));
      log.push(await failureOf(scope.forEach(cursor(), failsSoon)));
    };
    return Scope.run(body, { onError() {}, ...options });
  }

  test('does not hold up the group, and is closed before what it reads from', async () => {
    const [log, fetched] = [[], gate()];
    const run = query(log, fetched.passed);
    await settle().then(settle);
    expect([await isPending(run), log]).toEqual([true, [boom]]);
    fetched.open(2);
    await run;
    expect(log).toEqual([boom, 'cursor', 'connection']);
  });

  test.for([
    [undefined, 1000],
    [100, 50],
  ])('with a closeTimeout of %s holds up a clean close for %s ms', async ([closeTimeout, ms]) => {
    vi.useFakeTimers();
    const log = [];
    const run = query(log, never(), { closeTimeout });
    await settle().then(settle);
    await advance(ms - 1);
    expect(log).toEqual([boom]);
    await Promise.all([run, advance(1)]);
    expect([log, vi.getTimerCount()]).toEqual([[boom, 'connection'], 0]);
  });
});

describe('an idle queue', () => {
  async function* idle(item) {
    yield item;
    await never();
  }
  const race = (log) => (scope) => (
    transaction(log)(scope),
    scope.any(idle(() => settle().then(() => 'won')))
  );

  test.for([
    ['its own group', (work) => work],
    ['that of a task in it', (work) => (scope) => scope.spawn(work)],
  ])('does not make work late that returned in time, as the input of %s', async ([, around]) => {
    vi.useFakeTimers();
    const log = [];
    const run = Scope.run(around(race(log)), { timeout: 500 });
    await settle().then(settle);
    await advance(1000);
    expect([await run, log]).toEqual(['won', ['commit']]);
  });

  test('is not waited for by a deadline that abandons', async () => {
    vi.useFakeTimers();
    const run = failureOf(Scope.run((scope) => scope.forEach(idle(1), () => {}), { timeout: 100 }));
    await advance(100);
    expect([await isPending(run), (await run).code]).toEqual([false, 'TENURE_TIMEOUT']);
  });

  test("does not delay the answer of a task's timeout", async () => {
    vi.useFakeTimers();
    const task = failureOf(
      new Scope().spawn((scope) => scope.forEach(idle(1), () => {}), { timeout: 100 }),
    );
    await advance(100);
    expect([await isPending(task), (await task).code]).toEqual([false, 'TENURE_TIMEOUT']);
  });

  test('overruns neither a grace, nor the closeTimeout of a scope that uses its owner', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const [outer, graceful] = [new Scope({ closeTimeout: 300 }), new Scope({ onError })];
    void failureOf(outer.use(new Scope()).forEach(idle(1), () => {}));
    graceful.forget(race([]), { grace: 300 });
    const closing = Promise.all([
      settle().then(() => outer.disposeAsync()),
      graceful.disposeAsync(),
    ]);
    await settle().then(settle);
    await Promise.all([closing, advance(1000)]);
    expect(errors).toEqual([]);
  });

  test('does not hang a close under fake timers that nobody advances', async () => {
    vi.useFakeTimers();
    expect(await Scope.run(race([]), { closeTimeout: 20 })).toBe('won');
  });
});
