// Node's streams and bodies, as the input of a group or the result of a producer.

import { once } from 'node:events';
import http from 'node:http';
import { createInterface } from 'node:readline';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { errorsOf, Scope } from 'tenure';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { runScript } from '../support/process.js';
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

async function serve(handler) {
  const server = http.createServer(handler);
  onTestFinished(() => void server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

describe.for([
  ['in mid-pull', {}],
  ['between pulls', { concurrency: 1 }],
])('when an item fails %s', ([, options]) => {
  async function failOver(input) {
    const { errors, onError } = collector();
    const run = Scope.run((scope) => scope.forEach(input, failsSoon, options), { onError });
    return [...errorsOf(await failureOf(run)), ...errors];
  }

  test('a quiet Readable is closed, with one error', async () => {
    const input = new PassThrough();
    input.write('first');
    expect([await failOver(input), input.closed]).toEqual([[boom], true]);
  });

  test('its own close is waited for, and its error kept', async () => {
    const destroy = (_, done) => void settle().then(() => done(bang));
    const input = new Readable({ read() {}, destroy });
    input.push('first');
    expect(await failOver(input)).toEqual([boom, bang]);
  });

  test.for([
    ['fetch', async (url) => (await fetch(url)).body],
    ['http.get', async (url) => (await once(http.get(url), 'response'))[0]],
  ])('a quiet body from %s is closed, with one error', async ([, get]) => {
    const closed = gate();
    const url = await serve((_, response) => response.on('close', closed.open).write('first'));
    expect(await failOver(await get(url))).toEqual([boom]);
    await closed.passed;
  });

  test('a server can still answer the request whose body it was', async () => {
    const url = await serve(async (request, response) => {
      const errors = await failOver(request);
      response.writeHead(400).end(`${errors.join()} ${request.destroyed}`);
    });
    const request = http.request(url, { method: 'POST' });
    request.write('first');
    const [response] = await once(request, 'response');
    expect([response.statusCode, await text(response)]).toEqual([400, 'Error: boom true']);
    request.on('error', () => {}).destroy();
  });
});

const manyLines = () => createInterface({ input: new PassThrough().end('row\n'.repeat(99)) });

const delegating = (rows) =>
  async function* () {
    yield* rows();
  };

const wrapping = (wrap) =>
  async function* () {
    try {
      for (;;) yield 'row';
    } catch (error) {
      throw wrap(error);
    }
  };

const READERS = [
  ['forEach', (scope, input, work) => scope.forEach(input, work)],
  [
    'stream',
    async (scope, input, work) => {
      for await (const _ of scope.stream(() => input)) work();
    },
  ],
  ['mapStream', (scope, input, work) => readAll(scope.mapStream(input, work, { concurrency: 2 }))],
];

describe.for(READERS)('under %s', ([, read]) => {
  test('a body that its own signal aborts in mid-pull is a mere cancellation', async () => {
    const url = await serve((_, response) => response.write('first'));
    const [{ errors, onError }, begun] = [collector(), gate()];
    const app = new Scope({ onError });
    const task = app.spawn(async (scope) => {
      await read(scope, (await fetch(url, { signal: scope.signal })).body, begun.open);
    });
    await begun.passed.then(settle);
    task.cancel(boom);
    expect(await failureOf(task)).toBe(boom);
    await app.disposeAsync();
    expect(errors).toEqual([]);
  });

  test('a close that the signal has begun is waited for, and its error kept once', async () => {
    const [{ errors, onError }, begun] = [collector(), gate()];
    const destroy = (_, done) => void settle().then(() => done(bang));
    const body = (scope) => {
      const input = new Readable({ read() {}, destroy, signal: scope.signal });
      input.push('first');
      void begun.passed.then(settle).then(() => scope.fail(boom));
      return read(scope, input, begun.open);
    };
    const failure = await failureOf(Scope.run(body, { onError }));
    expect([...errorsOf(failure), ...errors]).toEqual([boom, bang]);
  });

  const leaveFrom = (rows, onError) =>
    Scope.run((scope) => failureOf(read(scope, Readable.from(rows()), raise(boom))), { onError });

  test.for([
    ['a readline', manyLines],
    ['a generator that delegates to one', delegating(manyLines)],
    ['one that delegates to an array', delegating(() => Array(99).fill('row'))],
    ['one that wraps its errors', wrapping((cause) => new Error('The query failed.', { cause }))],
    ['one that quotes them', wrapping(({ message }) => new Error(`The query failed: ${message}`))],
  ])('how a Readable.from of %s answers being left is no error', async ([, rows]) => {
    const { errors, onError } = collector();
    const failure = await leaveFrom(rows, onError);
    expect([new Set(errorsOf(failure)), errors]).toEqual([new Set([boom]), []]);
  });

  const otherAbort = Object.assign(new Error('The operation was aborted'), { code: 'ABORT_ERR' });

  test.for([
    ['a check with no details', () => Object.assign(new Error('No rollback.'), { errors: [] })],
    ['some other abort', () => new Error('No rollback.', { cause: otherAbort })],
    [
      'a failure, and quotes the abort',
      ({ message }) => new Error(`No rollback. ${message}`, { cause: bang }),
    ],
  ])('an error of its close that comes of %s is kept', async ([, wrap]) => {
    const { errors, onError } = collector();
    const failure = await leaveFrom(wrapping(wrap), onError).catch((error) => error);
    expect([...errorsOf(failure), ...errors].join()).toContain('No rollback.');
  });

  describe('a readline that is left early', () => {
    async function leave(listen) {
      const [{ errors, onError }, input] = [collector(), new PassThrough()];
      const lines = createInterface({ input });
      listen?.(lines);
      const body = (scope) => read(scope, lines, raise(boom));
      const failure = failureOf(Scope.run(body, { onError }));
      input.write('first\n');
      expect(await failure).toBe(boom);
      return { errors, input, lines };
    }

    test('stays open for its other listeners, which hear its errors alone', async () => {
      const heard = gate();
      const { errors, input, lines } = await leave((each) => each.once('error', heard.open));
      const line = once(lines, 'line');
      input.write('second\n');
      expect(await line).toEqual(['second']);
      input.destroy(bang);
      expect([await heard.passed, errors]).toEqual([bang, []]);
    });

    test.for([
      ['an error', bang, [bang]],
      ['an abort', AbortSignal.abort().reason, []],
    ])('does not throw %s of its input', async ([, error, reported]) => {
      const { errors, input } = await leave();
      input.destroy(error);
      await settle();
      expect(errors).toEqual(reported);
    });
  });
});

test('the late error of a readline that two groups have left is reported once', async () => {
  const [{ errors, onError }, input] = [collector(), new PassThrough()];
  const [scope, lines] = [new Scope({ onError }), createInterface({ input })];
  const groups = [1, 2].map(() => failureOf(scope.forEach(lines, raise(boom), { concurrency: 1 })));
  input.write('first\nsecond\n');
  await Promise.all(groups);
  input.destroy(bang);
  await settle();
  expect(errors).toEqual([bang]);
});

test('the error of a close under a pending pull is reported once while the owner is open', async () => {
  const [{ errors, onError }, close] = [collector(), gate()];
  const input = new Readable({ read() {}, destroy: (_, done) => void close.passed.then(done) });
  input.push('first');
  expect(await failureOf(new Scope({ onError }).forEach(input, failsSoon))).toBe(boom);
  close.open(bang);
  await settle();
  expect(errors).toEqual([bang]);
});

test('the error of a Readable is that of the group', async () => {
  const input = new PassThrough();
  const group = failureOf(new Scope().forEach(input, () => {}));
  input.destroy(boom);
  expect(await group).toBe(boom);
});

test('a close that the signal begins between two pulls is waited for, and its error kept', async () => {
  const destroy = (_, done) => void settle().then(() => done(bang));
  const stream = new Scope().stream(
    ({ signal }) =>
      new Readable({
        read() {
          this.push('row');
        },
        destroy,
        signal,
      }),
  );
  await stream.next();
  expect(await failureOf(stream.disposeAsync())).toBe(bang);
});

test('a quiet Readable that a producer returned is closed when the reader leaves', async () => {
  const input = new PassThrough();
  const stream = new Scope().stream(() => input);
  void stream.next();
  await settle();
  await stream.return();
  expect(input.closed).toBe(true);
});

test('one that fails between two pulls rolls its producer back at once', async () => {
  const [input, outcome] = [new PassThrough(), gate()];
  const stream = new Scope().stream((scope) => (scope.onExit(outcome.open), input));
  input.write('first');
  await stream.next();
  input.destroy(boom);
  expect([await outcome.passed, await failureOf(stream.next())]).toEqual([
    { ok: false, error: boom },
    boom,
  ]);
});

test('one that emits no close is not waited for, and its listeners hear what for await would tell', async () => {
  const reasons = [];
  const input = new Readable({
    emitClose: false,
    read() {},
    destroy: (reason, done) => (reasons.push(reason), done()),
  });
  input.push('first');
  for await (const _ of new Scope().stream(() => input)) break;
  expect(reasons).toMatchObject([{ name: 'AbortError', code: 'ABORT_ERR' }]);
});

describe('readline, which drops the lines that come before it is iterated, loses none', () => {
  const lines = () => createInterface({ input: new PassThrough().end('a\nb\n') });

  test('to a stream that is first pulled from a callback', async () => {
    const stream = new Scope().stream(lines);
    expect(await new Promise((resolve) => setImmediate(() => resolve(readAll(stream))))).toEqual([
      'a',
      'b',
    ]);
  });

  test('to a mapStream that is first pulled later', async () => {
    const stream = new Scope().mapStream(lines(), (_, line) => line, { concurrency: 1 });
    await settle();
    expect(await readAll(stream)).toEqual(['a', 'b']);
  });
});

test('an idle input that stops late in a close leaves that close time to end', async () => {
  vi.useFakeTimers();
  const idle = { [Symbol.asyncIterator]: () => ({ next: never }) };
  async function consume(own) {
    const controller = new AbortController();
    setTimeout(() => controller.abort(), 700);
    const { signal } = controller;
    await failureOf(own.spawn((inner) => inner.forEach(idle, never), { signal }));
  }
  const scope = new Scope({ closeTimeout: 1000 });
  scope.forget(consume, { grace: 5000 });
  const closing = scope.disposeAsync();
  await advance(900);
  expect(await isPending(closing)).toBe(false);
});

test('streams of 200 MB fit in a heap of 32', async () => {
  const source = `import { Scope } from 'tenure';
    const scope = new Scope();
    function* rows() { for (let i = 0; i < 100_000; i++) yield Array(250).fill(i); }
    let count = 0;
    for await (const row of scope.mapStream(scope.stream(rows), (_, row) => row, { concurrency: 8 }))
      if (row[0] === count) count++;
    console.log(count);`;
  const result = await runScript(source, ['--max-old-space-size=32']);
  expect(result).toMatchObject({ code: 0, stdout: '100000\n', stderr: '' });
});
