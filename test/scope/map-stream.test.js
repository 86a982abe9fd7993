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
  thrownBy,
} from '../support/steer.js';

const [boom, bang] = ['boom', 'bang'].map((message) => new Error(message));
const waits = (scope) => sleep(Infinity, scope);
const same = (_, item) => item;

function* numbers(log) {
  try {
    for (let item = 0; ; item++) yield (log.push(item), item);
  } finally {
    log.push('closed');
  }
}

test.for([
  [undefined, ['a0', 'b1', 'c2']],
  [false, ['c2', 'a0', 'b1']],
])('with ordered: %s, results come as %s', async ([ordered, expected]) => {
  const gates = { a: gate(), b: gate(), c: gate() };
  const work = (_, item, index) => gates[item].passed.then(() => item + index);
  const all = readAll(new Scope().mapStream('abc', work, { concurrency: 3, ordered }));
  for (const item of 'cab') await settle().then(gates[item].open);
  expect(await all).toEqual(expected);
});

test.for([true, false])('an unread result keeps its slot, with ordered: %s', async (ordered) => {
  const log = [];
  await using scope = new Scope();
  const stream = scope.mapStream(numbers(log), same, { concurrency: 2, ordered });
  await settle();
  expect(log).toEqual([]);
  await stream.next();
  await settle();
  expect(log).toEqual([0, 1, 2]);
  await stream.next();
  expect(log).toEqual([0, 1, 2, 3]);
});

test('a slow first item keeps the rest from running ahead', async () => {
  const log = [];
  await using scope = new Scope();
  const work = (own, item) => item || waits(own);
  expect(await isPending(scope.mapStream(numbers(log), work, { concurrency: 3 }).next())).toBe(
    true,
  );
  expect(log).toEqual([0, 1, 2]);
});

test('a result comes after its commit, and nothing is left at the end', async () => {
  const log = [];
  const scope = new Scope();
  const work = (own, item) => (transaction(log)(own), item);
  for await (const item of scope.mapStream([1, 2], work, { concurrency: 1 })) log.push(item);
  expect([log, scope.inspect().children]).toEqual([['commit', 1, 'commit', 2], []]);
  expect(await readAll(scope.mapStream([], never, { concurrency: 1 }))).toEqual([]);
});

test('a failure cancels the rest, closes the input, and the next pull gets every error', async () => {
  const [log, failing] = [[], gate()];
  const works = [() => 'first', (own) => waits(own).catch(raise(bang)), () => failing.passed];
  await using scope = new Scope();
  const stream = scope.mapStream(numbers(log), (own, item) => works[item](own), { concurrency: 2 });
  await stream.next();
  failing.fail(boom);
  await scope.idle();
  expect([errorsOf(await failureOf(stream.next())), log, scope.signal.aborted]).toEqual([
    [boom, bang],
    [0, 1, 2, 'closed'],
    false,
  ]);
});

test('a failure that no pull comes for goes to onError', async () => {
  const { errors, paths, onError } = collector();
  const scope = new Scope({ onError });
  const work = (_, item) => item || settle().then(raise(boom));
  await scope.mapStream([1, 0], work, { concurrency: 2 }).next();
  await scope.idle();
  await scope.disposeAsync();
  expect([errors, paths]).toEqual([[boom], ['scope/mapStream']]);
});

test('leaving cancels the items, waits for them and closes the input', async () => {
  const [log, query] = [[], gate()];
  const work = (own, item) => item && (transaction(log)(own), query.passed);
  const stream = new Scope().mapStream(numbers(log), work, { concurrency: 2 });
  await stream.next();
  const leaving = stream.return();
  expect([await isPending(leaving), log]).toEqual([true, [0, 1, 2, 'closed']]);
  query.open();
  await leaving;
  expect(log.slice(4)).toEqual(['rollback', 'rollback']);
});

test.for([
  [undefined, []],
  [1000, [{ item: 'ahead' }]],
])('with a grace of %s, an item that comes after a break reports %j', async ([grace, told]) => {
  const [{ errors, onError }, late] = [collector(), gate()];
  async function* input() {
    yield 'first';
    yield await late.passed;
  }
  const scope = new Scope({ onError });
  for await (const _ of scope.mapStream(input(), same, { concurrency: 2, grace })) break;
  late.open('ahead');
  await scope.disposeAsync();
  expect(errors).toMatchObject(told);
});

test('results that are unread hold up no close, and the stream does not end cleanly', async () => {
  const scope = new Scope();
  const stream = scope.mapStream([1, 2], same, { concurrency: 2 });
  await stream.next();
  await settle();
  await scope.disposeAsync();
  expect((await failureOf(stream.next())).code).toBe('TENURE_CANCELLED');
});

test('a timeout is for each item', async () => {
  vi.useFakeTimers();
  const work = (own, ms) => sleep(ms, own).then(() => ms);
  const stream = new Scope().mapStream([40, 40, 60], work, { concurrency: 1, timeout: 50 });
  const steps = Promise.all([stream.next(), stream.next(), failureOf(stream.next())]);
  await advance(130);
  expect(await steps).toMatchObject([{ value: 40 }, { value: 40 }, { code: 'TENURE_TIMEOUT' }]);
});

describe('with a grace', () => {
  test('what has begun finishes, and a slow reader still gets those results', async () => {
    const [log, slow, read] = [[], gate(), []];
    const scope = new Scope();
    const work = (_, item) => slow.passed.then(() => item);
    const stream = scope.mapStream(numbers(log), work, { concurrency: 3, grace: 30_000 });
    const reading = (async () => {
      for await (const item of stream) await settle().then(() => read.push(item));
    })();
    const closing = scope.disposeAsync();
    slow.open();
    expect([(await failureOf(reading)).code, read, log]).toEqual([
      'TENURE_CANCELLED',
      [0, 1, 2],
      [0, 1, 2, 'closed'],
    ]);
    await closing;
  });

  test('unread results hold up no close, and can still be read after it', async () => {
    const scope = new Scope();
    const [whole, left] = [1, 2].map(() =>
      scope.mapStream([1, 2], same, { concurrency: 2, grace: Infinity }),
    );
    await Promise.all([whole.next(), left.next()]).then(settle);
    await scope.disposeAsync();
    await left.return();
    expect([await readAll(whole), (await failureOf(left.next())).name]).toEqual([
      [2],
      'AbortError',
    ]);
  });

  test('a stream that is read to its end leaves nothing behind', async () => {
    const scope = new Scope();
    await readAll(scope.mapStream([1, 2], same, { concurrency: 2, grace: Infinity }));
    await settle();
    expect(scope.inspect().children).toEqual([]);
  });
});

test('a stream that is never pulled does not subscribe to its input', async () => {
  const subscribe = vi.fn();
  await new Scope()
    .mapStream({ [Symbol.asyncIterator]: subscribe }, same, { concurrency: 1 })
    .return();
  expect(subscribe.mock.calls).toEqual([]);
});

test('a scope that was cancelled or closed before the first pull starts nothing', async () => {
  const [scope, work] = [new Scope(), vi.fn()];
  const [first, second] = [1, 2].map(() => scope.mapStream([1], work, { concurrency: 1 }));
  scope.cancel('stop');
  expect(await failureOf(first.next())).toBe('stop');
  await scope.disposeAsync();
  expect([(await failureOf(second.next())).code, work.mock.calls]).toEqual(['TENURE_CLOSED', []]);
});

test.for([
  [/^options must be an object such as { name, concurrency/, [], never],
  [/^concurrency must be a whole number from 1, got undefined/, [], never, {}],
  [/^concurrency must be a whole number from 1, got 0/, [], never, { concurrency: 0 }],
  [/^ordered must be true or false/, [], never, { concurrency: 1, ordered: 0 }],
  [/^items must be an iterable/, 7, never, { concurrency: 1 }],
  [/^work must be a function/, [], { concurrency: 1 }],
])('bad input is refused at the call: %s', ([message, ...args]) => {
  expect(thrownBy(() => new Scope().mapStream(...args)).message).toMatch(message);
});
