import { errorsOf, Scope, sleep } from 'tenure';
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

const [boom, bang] = ['boom', 'bang'].map((message) => new Error(message));
const CANCELLED = { code: 'TENURE_CANCELLED' };

/** A producer of the numbers from 0, in a transaction. It calls `step` before each. */
function rows(log, step = () => {}, count = Infinity) {
  return async function* numbers(scope) {
    await scope.acquire(transaction(log));
    try {
      for (let row = 0; row < count; row++) {
        await step(scope, row);
        yield row;
      }
    } finally {
      await settle();
      log.push('finally');
    }
  };
}

/** Each way to read a stream, as `read` and `leave`. */
const READERS = [
  ['an iterator', (stream) => ({ read: () => stream.next(), leave: () => stream.return() })],
  [
    'a disposable',
    (stream) => ({ read: () => stream.next(), leave: () => stream[Symbol.asyncDispose]() }),
  ],
  [
    'a web stream',
    (stream) => {
      const reader = stream.toReadable().getReader();
      return { read: () => reader.read(), leave: () => reader.cancel() };
    },
  ],
];

describe.for(READERS)('read as %s', ([, readerOf]) => {
  test('it starts at the first pull, and produces only what is asked for', async () => {
    const made = [];
    await using scope = new Scope();
    const { read } = readerOf(scope.stream(rows([], (_, row) => made.push(row))));
    await settle();
    expect([made, scope.inspect().children]).toEqual([[], []]);
    expect([(await read()).value, (await read()).value]).toEqual([0, 1]);
    await settle();
    expect([made, scope.inspect().children]).toMatchObject([[0, 1], [{ name: 'numbers' }]]);
  });

  test('the end follows the commit, or is its error', async () => {
    const commit = gate();
    const produce = (scope) => (scope.onExit(({ ok }) => ok && commit.passed), []);
    await using scope = new Scope();
    const end = readerOf(scope.stream(produce)).read();
    expect(await isPending(end)).toBe(true);
    commit.open();
    expect((await end).done).toBe(true);
    const failing = scope.stream((own) => (own.onExit(raise(boom)), []));
    expect(await failureOf(readerOf(failing).read())).toBe(boom);
  });

  test('a task that fails at a yield rolls back at once, and the next pull gets the error', async () => {
    const [log, heartbeat, { errors, onError }] = [[], gate(), collector()];
    const scope = new Scope({ onError });
    const { read } = readerOf(
      scope.stream(rows(log, (own) => void own.spawn(() => heartbeat.passed))),
    );
    await read();
    heartbeat.fail(boom);
    await scope.idle();
    expect([log, scope.signal.aborted]).toEqual([['finally', 'rollback'], false]);
    expect([await failureOf(read()), await failureOf(read())]).toEqual([boom, boom]);
    await scope.disposeAsync();
    expect(errors).toEqual([]);
  });

  test('leaving runs the finally, rolls back, and waits for both', async () => {
    const log = [];
    await using scope = new Scope();
    const { read, leave } = readerOf(scope.stream(rows(log)));
    await read();
    await leave();
    expect([log, scope.inspect().children]).toEqual([['finally', 'rollback'], []]);
  });

  test('leaving in mid-pull aborts the signal at once', async () => {
    const [log, waiting] = [[], gate()];
    await using scope = new Scope();
    const step = (own) => (waiting.open(own.signal), sleep(Infinity, own));
    const { read, leave } = readerOf(scope.stream(rows(log, step)));
    void read();
    const signal = await waiting.passed;
    const leaving = leave();
    expect(signal.aborted).toBe(true);
    await leaving;
    expect(log).toEqual(['finally', 'rollback']);
  });

  test('leaving throws the errors of the finally and of the rollback', async () => {
    async function* produce(scope) {
      scope.defer(raise(bang));
      using _ = { [Symbol.dispose]: raise(boom) };
      yield 1;
    }
    await using scope = new Scope({ onError() {} });
    const { read, leave } = readerOf(scope.stream(produce));
    await read();
    expect(errorsOf(await failureOf(leave()))).toEqual([boom, bang]);
  });

  test('leaving before the first pull starts nothing', async () => {
    const produce = vi.fn();
    const stream = new Scope().stream(produce);
    await readerOf(stream).leave();
    expect([await failureOf(stream.next()), produce.mock.calls]).toMatchObject([CANCELLED, []]);
  });

  test('a reader that has vanished holds up no close, and gets an error if it comes back', async () => {
    const log = [];
    const scope = new Scope();
    const { read } = readerOf(scope.stream(rows(log)));
    await read();
    await scope.disposeAsync();
    expect([log, await failureOf(read())]).toMatchObject([['finally', 'rollback'], CANCELLED]);
  });
});

test('the producer may give any iterable, or a promise of one', async () => {
  await using scope = new Scope();
  const web = scope.stream(() => 'ab').toReadable();
  for (const produce of [() => ['a', 'b'], async () => new Set('ab'), () => web])
    expect(await readAll(scope.stream(produce))).toEqual(['a', 'b']);
});

test('pulls that overlap are answered in order', async () => {
  const stream = new Scope().stream(rows([], settle, 2));
  const steps = await Promise.all([stream.next(), stream.next(), stream.next(), stream.next()]);
  expect(steps.map(({ done, value }) => done || value)).toEqual([0, 1, true, true]);
});

test('a failure of the producer comes after its rollback, and the owner goes on', async () => {
  const log = [];
  await using scope = new Scope();
  const stream = scope.stream(rows(log, (_, row) => row === 1 && raise(boom)()));
  expect([await failureOf(readAll(stream)), log]).toEqual([boom, ['finally', 'rollback']]);
  expect(scope.signal.aborted).toBe(false);
});

describe('a stream that was cut short never ends cleanly', () => {
  const polite = (log) =>
    async function* (scope) {
      transaction(log)(scope);
      yield 1;
      await sleep(Infinity, scope).catch(() => {});
    };

  test.for([
    ['its owner is cancelled', ({ scope }) => scope.cancel()],
    ['its owner closes', ({ scope }) => scope.disposeAsync()],
    ['its signal aborts', ({ controller }) => controller.abort()],
    ['another disposes it', ({ stream }) => stream[Symbol.asyncDispose]()],
  ])('when %s, and the producer returns', async ([, cut]) => {
    const [log, scope, controller] = [[], new Scope(), new AbortController()];
    const stream = scope.stream(polite(log), { signal: controller.signal });
    const reading = failureOf(readAll(stream));
    await settle();
    await cut({ scope, controller, stream });
    expect([(await reading).name, log]).toEqual(['AbortError', ['rollback']]);
    expect((await failureOf(stream.next())).name).toBe('AbortError');
  });

  test('when its owner has closed before the first pull', async () => {
    const stream = await Scope.run((scope) => scope.stream(() => [1]));
    expect((await failureOf(stream.next())).code).toBe('TENURE_CLOSED');
  });

  test('when its owner was cancelled before the first pull, and then it does not begin', async () => {
    const [scope, produce] = [new Scope(), vi.fn()];
    const stream = scope.stream(produce);
    scope.cancel('stop');
    expect([await failureOf(stream.next()), produce.mock.calls]).toEqual(['stop', []]);
  });
});

describe('a failure that no pull comes for', () => {
  async function failAtYield(scope) {
    let own;
    const stream = scope.stream((inner) => ((own = inner), [1, 2]), { name: 'rows' });
    await stream.next();
    own.fail(boom);
    await settle();
    return stream;
  }

  test('goes to onError when the owner closes, which still commits', async () => {
    const [log, { errors, paths, onError }] = [[], collector()];
    const body = async (scope) => (transaction(log)(scope), await failAtYield(scope), [...errors]);
    expect(await Scope.run(body, { onError })).toEqual([]);
    expect([errors, paths, log]).toEqual([[boom], ['scope/rows'], ['commit']]);
  });

  test('goes to onError after 10 s if the owner stays open, and once', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    const stream = await failAtYield(scope);
    await advance(10_000);
    expect([errors, await failureOf(stream.next())]).toEqual([[boom], boom]);
    await scope.disposeAsync();
    expect([errors, vi.getTimerCount()]).toEqual([[boom], 0]);
  });

  test('is not lost to a read that is cancelled in the same moment', async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    const reader = (await failAtYield(scope)).toReadable().getReader();
    await settle();
    await Promise.all([reader.read(), reader.cancel()]).then(settle);
    await scope.disposeAsync();
    expect(errors).toEqual([boom]);
  });

  test('is thrown by disposal, and then not reported', async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    expect(await failureOf((await failAtYield(scope))[Symbol.asyncDispose]())).toBe(boom);
    await scope.disposeAsync();
    expect(errors).toEqual([]);
  });
});

describe('the error of a rollback', () => {
  const loop = (body) => async (scope) => {
    for await (const _ of scope.stream((own) => (own.defer(raise(bang)), [1, 2])))
      if (body()) break;
  };

  test('is not lost when the body of the loop throws, though the language drops it', async () => {
    const { errors, onError } = collector();
    expect(await failureOf(Scope.run(loop(raise(boom)), { onError }))).toBe(boom);
    expect(errors).toEqual([bang]);
  });

  test('nor when that loop reads a web stream, or another pull follows', async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    const stream = scope.stream((own) => (own.defer(raise(bang)), [1, 2]));
    const reader = stream.toReadable().getReader();
    await reader.read();
    await failureOf(reader.cancel());
    await failureOf(stream.next());
    await scope.disposeAsync();
    expect(errors).toEqual([bang]);
  });

  test('comes once from a stream that was passed to use', async () => {
    const { errors, onError } = collector();
    const body = (scope) =>
      scope.use(scope.stream((own) => (own.defer(raise(bang)), [1, 2]))).next();
    await Scope.run(body, { onError }).catch((error) => errors.push(error));
    expect(errors).toEqual([bang]);
  });

  test('comes once if a break throws it out of the owner', async () => {
    const { errors, onError } = collector();
    const breaking = loop(() => true);
    expect([await failureOf(Scope.run(breaking, { onError })), errors]).toEqual([bang, []]);
  });
});

test('a failure is not lost at whichever microtask a web reader cancels', async () => {
  for (let turns = 0; turns < 20; turns++) {
    const { errors, onError } = collector();
    const [scope, produce] = [new Scope({ onError }), vi.fn(raise(boom))];
    const reader = scope.stream(produce).toReadable().getReader();
    const read = reader.read().catch((error) => errors.push(error));
    for (let turn = 0; turn < turns; turn++) await Promise.resolve();
    await Promise.all([read, reader.cancel().catch(() => {})]).then(settle);
    await scope.disposeAsync();
    expect(errors).toEqual(produce.mock.calls.map(() => boom));
  }
});

test('nor when a web reader has let go in mid-pull', async () => {
  const [query, { errors, onError }] = [gate(), collector()];
  const scope = new Scope({ onError });
  const reader = scope
    .stream(() => query.passed)
    .toReadable()
    .getReader();
  const read = failureOf(reader.read());
  await settle().then(() => reader.releaseLock());
  query.fail(boom);
  await read.then(settle);
  await scope.disposeAsync();
  expect(errors).toEqual([boom]);
});

test('a reader that waits 10 s to leave is told for what', async () => {
  vi.useFakeTimers();
  const printed = captureConsole();
  const stream = new Scope({ name: 'app' }).stream(rows([], never), { name: 'deaf' });
  void stream.next();
  await settle();
  void stream.return();
  await advance(10_000);
  expect(printed()).toEqual([
    expect.stringMatching(/reader of app\/deaf left 10 s ago, and still waits for app\/deaf/),
  ]);
});

describe('deadlines', () => {
  test('a timeout counts from the first pull, and releases a stream whose reader has stalled', async () => {
    vi.useFakeTimers();
    const log = [];
    const stream = new Scope({ name: 'app' }).stream(rows(log), { timeout: 50 });
    await advance(100);
    await stream.next();
    await advance(50);
    await settle();
    expect(log).toEqual(['finally', 'rollback']);
    expect(String(await failureOf(stream.next()))).toBe(
      'TimeoutError: app/numbers did not finish within 50 ms.',
    );
  });

  test('a timeout answers a pull on time, and what the producer throws later is reported', async () => {
    vi.useFakeTimers();
    const [log, query, { errors, onError }] = [[], gate(), collector()];
    const scope = new Scope({ onError });
    const step = () => query.passed;
    const pull = failureOf(scope.stream(rows(log, step), { timeout: 50 }).next());
    await advance(50);
    expect([(await pull).code, log]).toEqual(['TENURE_TIMEOUT', []]);
    query.fail(boom);
    await scope.idle();
    expect([errors, log]).toEqual([[boom], ['finally', 'rollback']]);
  });

  test('within its grace it is read to the end, and commits', async () => {
    const log = [];
    const scope = new Scope();
    const stream = scope.stream(rows(log, settle, 3), { grace: 5000 });
    await stream.next();
    const closing = scope.disposeAsync();
    expect([await readAll(stream), log]).toEqual([
      [1, 2],
      ['finally', 'commit'],
    ]);
    await closing;
  });

  test('past its grace it is released, and that is reported if nobody reads on', async () => {
    vi.useFakeTimers();
    const [log, { errors, onError }] = [[], collector()];
    const scope = new Scope({ onError });
    await scope.stream(rows(log), { grace: 50 }).next();
    await Promise.all([scope.disposeAsync(), advance(50)]);
    expect([log, errors]).toMatchObject([['finally', 'rollback'], [{ code: 'TENURE_TIMEOUT' }]]);
  });

  test('a close that a producer holds up names it', async () => {
    vi.useFakeTimers();
    const scope = new Scope({ name: 'app', closeTimeout: 50 });
    const pull = failureOf(scope.stream(rows([], never)).next());
    await settle();
    const [error] = await Promise.all([failureOf(scope.disposeAsync()), advance(50)]);
    expect([error.message, (await pull).name]).toEqual([
      expect.stringMatching(/^app\/numbers did not finish/),
      'AbortError',
    ]);
  });
});

test('a quiet web stream that the producer returned is cancelled before its scope is released', async () => {
  const log = [];
  const quiet = new ReadableStream({ cancel: () => settle().then(() => log.push('cancelled')) });
  const stream = new Scope().stream((scope) => (transaction(log)(scope), quiet));
  void stream.next();
  await settle();
  await stream.return();
  expect([log, quiet.locked]).toEqual([['cancelled', 'rollback'], false]);
});

test('a stream that has not begun follows a move', async () => {
  const { stream, moved } = await Scope.run((scope) => ({
    stream: scope.stream(() => [1]),
    moved: scope.move(),
  }));
  expect(await readAll(stream)).toEqual([1]);
  await moved.disposeAsync();
});

test('a producer that gives no iterable fails its stream, and rolls back', async () => {
  const log = [];
  const stream = new Scope().stream(transaction(log), { name: 'rows' });
  expect([(await failureOf(stream.next())).message, log]).toEqual([
    'What "rows" returned must be an iterable or an async iterable, got undefined.',
    ['rollback'],
  ]);
});

test.for([
  [/^produce must be a function, got an array/, (scope) => scope.stream([])],
  [/^timeout must be a number/, (scope) => scope.stream(never, { timeout: '1s' })],
  [/^There is no option "concurrency"/, (scope) => scope.stream(never, { concurrency: 1 })],
  [/^Cannot make a stream: "scope" is clos/, (scope) => (scope.move(), scope.stream(never))],
])('bad input is refused at the call: %s', ([message, call]) => {
  expect(thrownBy(() => call(new Scope())).message).toMatch(message);
});
