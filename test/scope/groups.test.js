import { errorsOf, Scope, sleep, TimeoutError } from 'tenure';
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

const [boom, bang, bust] = ['boom', 'bang', 'bust'].map((message) => new Error(message));
const waits = (scope) => sleep(Infinity, scope);

/** The numbers from 0, as an iterable that logs each pull and its close. */
const INPUTS = [
  [
    'an iterable',
    function* (log) {
      try {
        for (let item = 0; ; item++) yield (log.push(item), item);
      } finally {
        log.push('closed');
      }
    },
  ],
  [
    'an async iterable',
    async function* (log) {
      try {
        for (let item = 0; ; item++) yield (log.push(item), item);
      } finally {
        await settle();
        log.push('closed');
      }
    },
  ],
];

test('results come in input order, each after its own scope has closed', async () => {
  const log = [];
  await using scope = new Scope();
  const slow = (own) => settle().then(() => logged(log, 'slow')(own));
  expect([await scope.all([slow, logged(log, 'quick')]), log]).toEqual([
    ['slow', 'quick'],
    ['quick', 'slow'],
  ]);
  expect(await scope.map(new Set('ab'), (_, item, index) => item + index)).toEqual(['a0', 'b1']);
  expect(await scope.forEach([1], () => 'ignored')).toBe(undefined);
  expect([await scope.all([]), scope.inspect().children]).toEqual([[], []]);
});

describe.for(INPUTS)('%s', ([, numbers]) => {
  test('is pulled only for a free slot, and closed at the first failure', async () => {
    const log = [];
    const gates = [gate(), gate(), gate()];
    const group = failureOf(
      new Scope().forEach(numbers(log), (_, item) => gates[item].passed, { concurrency: 2 }),
    );
    await settle();
    expect(log).toEqual([0, 1]);
    gates[1].open();
    await settle();
    gates[2].fail(boom);
    gates[0].open();
    expect([await group, log]).toEqual([boom, [0, 1, 2, 'closed']]);
  });

  test('is closed at a cancellation, and a grace lets what has begun finish', async () => {
    const log = [];
    const slow = gate();
    const scope = new Scope();
    const work = (own) => slow.passed.then(() => own.acquire(transaction(log)));
    const group = failureOf(scope.forEach(numbers(log), work, { concurrency: 2, grace: 5000 }));
    await settle();
    scope.cancel('stop');
    await settle().then(settle);
    slow.open();
    expect([await group, log]).toEqual(['stop', [0, 1, 'closed', 'commit', 'commit']]);
  });
});

test('a failure cancels the rest, which do not commit, and every error is thrown after their cleanups', async () => {
  const log = [];
  const cleanup = gate();
  const scope = new Scope();
  const group = failureOf(
    scope.all([
      (own) => (transaction(log)(own), waits(own).catch(() => 'returned')),
      raise(boom),
      (own) => waits(own).catch(raise(bang)),
      (own) => (own.defer(() => cleanup.passed), waits(own)),
    ]),
  );
  expect(await isPending(group)).toBe(true);
  cleanup.fail(bust);
  expect([errorsOf(await group), log, scope.signal.aborted]).toEqual([
    [boom, bang, bust],
    ['rollback'],
    false,
  ]);
});

test('nothing starts while a failed item is still rolling back', async () => {
  const [rollback, other] = [gate(), gate()];
  const third = vi.fn();
  const works = [
    (own) => (own.defer(() => rollback.passed), raise(boom)()),
    () => other.passed,
    third,
  ];
  const group = failureOf(new Scope().all(works, { concurrency: 2 }));
  await settle().then(other.open).then(settle).then(rollback.open);
  expect([await group, third.mock.calls]).toEqual([boom, []]);
});

test('a cancelled group whose items all finish gives their results', async () => {
  const scope = new Scope();
  const group = scope.map(new Set([1, 2]), (own, item) => sleep(1, own).then(() => item), {
    concurrency: 2,
    grace: 5000,
  });
  await scope.disposeAsync();
  expect(await group).toEqual([1, 2]);
});

test('a timeout is for each item, and the close waits for one that runs on', async () => {
  vi.useFakeTimers();
  const stuck = gate();
  const scope = new Scope({ name: 'app' });
  const fetch = (_, ms) => (ms ? sleep(ms) : stuck.passed);
  const group = failureOf(
    scope.map([40, 40, 0], fetch, { name: 'pages', concurrency: 1, timeout: 50 }),
  );
  await advance(130);
  expect(String(await group)).toBe('TimeoutError: app/pages/fetch did not finish within 50 ms.');
  const closing = scope.disposeAsync();
  expect(await isPending(closing)).toBe(true);
  stuck.open();
  await closing;
});

test('the errors of the input, and of its close, are thrown too', async () => {
  function* breaks() {
    yield 1;
    throw boom;
  }
  expect(await failureOf(new Scope().map(breaks(), waits))).toBe(boom);
  const badClose = {
    [Symbol.iterator]: () => ({ next: () => ({ value: 1 }), return: raise(bang) }),
  };
  expect(
    errorsOf(await failureOf(new Scope().map(badClose, raise(boom), { concurrency: 1 }))),
  ).toEqual([boom, bang]);
});

describe('a pull that is pending at a cancellation', () => {
  async function* queue(first, second) {
    yield first;
    yield await second;
  }

  test('does not hold the close, and the item that it brings later is reported', async () => {
    const { errors, onError } = collector();
    const late = gate();
    const scope = new Scope({ onError });
    const group = failureOf(scope.forEach(queue('first', late.passed), () => {}));
    await settle();
    await Promise.all([scope.disposeAsync(), group]);
    late.open('late');
    await settle();
    expect(errors).toEqual([expect.objectContaining({ code: 'TENURE_CANCELLED', item: 'late' })]);
  });

  test('is handled if it comes while the others are in their grace', async () => {
    const log = [];
    const [late, slow] = [gate(), gate()];
    const scope = new Scope();
    const work = (_, item) => slow.passed.then(() => log.push(item));
    const group = failureOf(scope.forEach(queue('first', late.passed), work, { grace: 5000 }));
    await settle();
    const closing = scope.disposeAsync();
    late.open('late');
    await settle().then(slow.open);
    await Promise.all([closing, group]);
    expect(log).toEqual(['first', 'late']);
  });
});

describe('any', () => {
  test('answers when the winner has closed, and the close waits for the losers, which never commit', async () => {
    const log = [];
    const slow = gate();
    const scope = new Scope();
    const work = (name, done) => (own) => (
      own.onExit(({ ok }) => log.push([name, ok])),
      done?.then(() => name) ?? name
    );
    expect(
      await scope.any([work('slow', slow.passed), work('first'), work('second')], { grace: 5000 }),
    ).toBe('first');
    const closing = scope.disposeAsync();
    expect(await isPending(closing)).toBe(true);
    slow.open();
    await closing;
    expect(log).toEqual([
      ['first', true],
      ['second', false],
      ['slow', false],
    ]);
  });

  test("consumes a loser's own failure, early or late, but not that of its cleanup", async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    const halfOpen = (inner) => (inner.defer(raise(bang)), raise(boom)());
    const late = (own) => (own.defer(raise(bust)), waits(own).catch(raise(boom)));
    expect(
      await scope.any([(own) => own.acquire(halfOpen), late, () => settle().then(() => 'won')]),
    ).toBe('won');
    await scope.idle();
    await scope.disposeAsync();
    expect(errors).toEqual([bang, bust]);
  });

  test('throws every error if all fail', async () => {
    expect(errorsOf(await failureOf(new Scope().any([raise(boom), raise(bang)])))).toEqual([
      boom,
      bang,
    ]);
  });

  test('with a concurrency of 1 tries each in turn, also after a timeout or a failed commit', async () => {
    const { errors, onError } = collector();
    const unused = vi.fn();
    const works = [never, (own) => own.onExit(raise(boom)), () => 'third', unused];
    expect(await new Scope({ onError }).any(works, { concurrency: 1, timeout: 20 })).toBe('third');
    expect([errors, unused.mock.calls]).toEqual([[boom], []]);
  });

  test('of nothing is an error', async () => {
    expect(await failureOf(new Scope().any([]))).toBeInstanceOf(RangeError);
  });
});

test('a cancelled or closed scope starts nothing', async () => {
  const work = vi.fn();
  const scope = new Scope();
  scope.cancel('stop');
  expect(await failureOf(scope.all([work]))).toBe('stop');
  await scope.disposeAsync();
  expect([(await failureOf(scope.map([1], work))).code, work.mock.calls]).toEqual([
    'TENURE_CLOSED',
    [],
  ]);
});

test('a group shows in inspect, and in the message of a stuck close', async () => {
  vi.useFakeTimers();
  const scope = new Scope({ name: 'app', closeTimeout: 50 });
  const group = failureOf(scope.all([never]));
  expect(scope.inspect().children).toMatchObject([
    { name: 'all', children: [{ name: 'never', kind: 'task' }] },
  ]);
  const closing = failureOf(scope.disposeAsync());
  await advance(50);
  expect([await closing, (await group).code]).toEqual([
    expect.any(TimeoutError),
    'TENURE_CANCELLED',
  ]);
  expect((await closing).message).toMatch(/^app\/all\/never did not/);
});

test.for([
  [
    /^works\[1\] must be a function, got an instance of Promise/,
    (scope) => scope.all([never, never()]),
  ],
  [/^works must be an iterable/, (scope) => scope.any(never)],
  [/^items must be an iterable or an async iterable, got 7/, (scope) => scope.map(7, never)],
  [/^work must be a function/, (scope) => scope.forEach([])],
  [
    /^concurrency must be a whole number from 1, got 0/,
    (scope) => scope.all([], { concurrency: 0 }),
  ],
  [/^There is no option "limit"/, (scope) => scope.map([], never, { limit: 1 })],
])('bad input is refused before anything starts: %s', ([message, call]) => {
  const scope = new Scope();
  expect([thrownBy(() => call(scope)).message, scope.inspect().children]).toEqual([
    expect.stringMatching(message),
    [],
  ]);
});

test('the rest are given up on at the failure, not after its slow rollback', async () => {
  const log = [];
  const [rollback, query] = [gate(), gate()];
  const failing = (own) => (own.defer(() => rollback.passed), raise(boom)());
  const group = failureOf(
    new Scope().all([failing, (own) => (transaction(log)(own), query.passed)]),
  );
  await settle().then(query.open).then(settle).then(rollback.open);
  expect([await group, log]).toEqual([boom, ['rollback']]);
});

test.for(['all', 'any'])(
  'what an item of %s fails with after its timeout is reported',
  async (method) => {
    const { errors, onError } = collector();
    const late = gate();
    const scope = new Scope({ onError });
    await failureOf(scope[method]([() => late.passed], { timeout: 0 }));
    late.fail(boom);
    await scope.idle();
    expect(errors).toEqual([boom]);
  },
);

test("a slow loser is not on its owner's closeTimeout while that is open", async () => {
  vi.useFakeTimers();
  const log = [];
  const scope = new Scope({ closeTimeout: 10 });
  await scope.any([(own) => (logged(log, 'released')(own), never()), () => 'won']);
  await advance(1000);
  expect(log).toEqual([]);
});
