import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createReadStream, createWriteStream, existsSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import http from 'node:http';
import net from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { PassThrough, Readable, Transform, Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { createGzip, gunzipSync } from 'node:zlib';
import { errorsOf, Scope, sleep } from 'tenure';
import { reading, runRequest, writing } from 'tenure/node';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { runScript, tempFolder } from '../support/process.js';
import { transaction } from '../support/resources.js';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';

const [boom, bang] = ['boom', 'bang'].map((message) => new Error(message));
const newPath = (content) => join(tempFolder(content ? { 'file.txt': content } : {}), 'file.txt');
const linesIn = (path) => readFileSync(path, 'utf8').split('\n').slice(0, -1);
const numbers = (length) => Array.from({ length }, (_, i) => `${i}`);
const withFullDisk = test.runIf(existsSync('/dev/full'));

async function portOf(server) {
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

describe('writing', () => {
  const output = (path) => writing(() => createWriteStream(path));

  /** Work that writes 1,000 lines without waiting, and then does `rest`. */
  const burst = (resource, rest) => async (scope) => {
    const stream = await scope.acquire(resource);
    for (const line of numbers(1000)) stream.write(`${line}\n`);
    await rest?.(scope);
    return stream;
  };

  function save(path, lines, signal) {
    const write = async (scope) => {
      const stream = await scope.acquire(output(path));
      for (const line of lines) if (!stream.write(`${line}\n`)) await once(stream, 'drain', scope);
    };
    return Scope.run(write, { signal });
  }

  test('the release writes all that is buffered, and closes the file', async () => {
    const path = newPath();
    const stream = await Scope.run(burst(output(path)));
    expect([linesIn(path), stream.closed]).toEqual([numbers(1000), true]);
  });

  test('it does so after a failure of the writer too', async () => {
    const path = newPath();
    expect(await failureOf(Scope.run(burst(output(path), raise(boom))))).toBe(boom);
    expect(linesIn(path)).toEqual(numbers(1000));
  });

  test('it writes more than the buffer holds', async () => {
    const path = newPath();
    await save(path, numbers(100_000));
    expect(linesIn(path)).toEqual(numbers(100_000));
  });

  test('a cancelled writer stops, and keeps each line that it took', async () => {
    const [path, controller] = [newPath(), new AbortController()];
    let taken = 0;
    function* lines() {
      while (taken < 1e6) {
        if (taken === 50_000) controller.abort();
        yield `${taken++}`;
      }
    }
    expect((await failureOf(save(path, lines(), controller.signal))).name).toBe('AbortError');
    expect(taken).toBeLessThan(1e6);
    expect(linesIn(path)).toEqual(numbers(taken));
  });

  test('a path that cannot be opened fails the opening, and not its owner', async () => {
    await using scope = new Scope();
    const error = await failureOf(scope.acquire(output(join(newPath(), 'below'))));
    expect([error.code, scope.signal.aborted]).toEqual(['ENOENT', false]);
  });

  withFullDisk.for([1, 100_000])('a full disk fails a save of %i lines, once', async (count) => {
    expect((await failureOf(save('/dev/full', numbers(count)))).code).toBe('ENOSPC');
  });

  withFullDisk('a full disk stops a writer that waits for something else', async () => {
    const work = burst(output('/dev/full'), (scope) => sleep(Infinity, scope));
    expect((await failureOf(Scope.run(work))).code).toBe('ENOSPC');
  });

  test('a failure of the flush keeps what is older from committing, also with await using', async () => {
    const failing = writing(() => new Writable({ write() {}, final: (done) => done(boom) }));
    const log = [];
    const run = Scope.run((scope) => (transaction(log)(scope), scope.acquire(failing)));
    expect([await failureOf(run), log]).toEqual([boom, ['rollback']]);
    const scope = new Scope();
    await scope.acquire(failing);
    expect(await failureOf(scope.disposeAsync())).toBe(boom);
  });

  test('a pipeline may end the stream itself', async () => {
    const path = newPath();
    const opening = writing(async (scope) => scope.use(await open(path, 'w')).createWriteStream());
    await Scope.run(async (scope) => await pipeline(['a\n'], await scope.acquire(opening)));
    expect(linesIn(path)).toEqual(['a']);
  });

  describe('a pipeline that is aborted', () => {
    async function abort(scope) {
      const stream = await scope.acquire(output(newPath()));
      const piping = pipeline(new PassThrough(), stream, { signal: scope.signal });
      scope.cancel();
      await piping;
    }

    test('is a cancellation, and no failure', async () => {
      await using scope = new Scope();
      const task = scope.spawn(abort);
      await scope.idle();
      expect([scope.signal.aborted, (await failureOf(task)).name]).toEqual([false, 'AbortError']);
    });

    test('does not let its scope commit the part that was written', async () => {
      const log = [];
      const body = (scope) => (transaction(log)(scope), abort(scope).catch(() => {}));
      expect([(await failureOf(Scope.run(body))).name, log]).toEqual(['AbortError', ['rollback']]);
    });
  });

  test('a transform is flushed into the slow stream that it is piped to', async () => {
    const chunks = [];
    const write = (chunk, _, done) => void settle().then(() => (chunks.push(chunk), done()));
    await Scope.run(async (scope) => {
      const file = await scope.acquire(writing(() => new Writable({ write, highWaterMark: 1 })));
      const gzip = await scope.acquire(writing(() => createGzip({ chunkSize: 256 })));
      gzip.pipe(file);
      for (const line of numbers(1000)) gzip.write(line);
    });
    expect(`${gunzipSync(Buffer.concat(chunks))}`).toBe(numbers(1000).join(''));
  });

  withFullDisk('a full disk behind a transform is thrown, and holds up nothing', async () => {
    async function compress(scope) {
      const file = await scope.acquire(output('/dev/full'));
      const gzip = await scope.acquire(writing(() => createGzip()));
      gzip.pipe(file);
      gzip.write(randomBytes(1e6));
    }
    expect(errorsOf(await failureOf(Scope.run(compress)))[0].code).toBe('ENOSPC');
  });

  test('a transform that is released after what it is piped to does not commit', async () => {
    async function compress(scope) {
      const gzip = await scope.acquire(writing(() => createGzip()));
      gzip.pipe(await scope.acquire(output(newPath())));
      gzip.write(randomBytes(1e6));
    }
    expect(String(await failureOf(Scope.run(compress)))).toMatch(
      /Gzip cannot finish|write after end/,
    );
  });

  test('a transform that nobody reads does not hold up a rollback', async () => {
    const body = (scope) =>
      scope
        .acquire(writing(() => createGzip()))
        .then((gzip) => (gzip.write(randomBytes(1e6)), raise(boom)()));
    expect(await failureOf(Scope.run(body))).toBe(boom);
  });

  describe('a socket', () => {
    async function dial(onSocket, options) {
      const server = net.createServer(options, (socket) => {
        onTestFinished(() => void socket.destroy());
        onSocket(socket.on('error', () => {}));
      });
      const port = await portOf(server);
      return writing(() => net.connect(port, '127.0.0.1'));
    }

    test('delivers all to a slow peer that answers as it reads', async () => {
      const received = gate();
      const connection = await dial((socket) => {
        socket.on('data', () => (socket.pause().write('ack'), setImmediate(() => socket.resume())));
        socket.on('close', () => received.open(socket.bytesRead));
      });
      await Scope.run(
        async (scope) => void (await scope.acquire(connection)).write(Buffer.alloc(8e6)),
      );
      expect(await received.passed).toBe(8e6);
    });

    test('is reset after a failure, so that its peer can tell', async () => {
      const [heard, ending] = [gate(), gate()];
      const connection = await dial((socket) =>
        socket.on('data', heard.open).on('end', ending.open).on('error', ending.open),
      );
      const send = (scope) =>
        scope
          .acquire(connection)
          .then((socket) => socket.write('half'))
          .then(() => heard.passed)
          .then(raise(boom));
      expect([await failureOf(Scope.run(send)), await ending.passed]).toMatchObject([
        boom,
        { code: 'ECONNRESET' },
      ]);
    });

    test('is closed though its peer never closes', async () => {
      const connection = await dial((socket) => socket.resume(), { allowHalfOpen: true });
      expect((await Scope.run((scope) => scope.acquire(connection))).closed).toBe(true);
    });

    test('is closed when a deadline gives up on its flush', async () => {
      const scope = new Scope({ closeTimeout: 200, onError() {} });
      const socket = await scope.acquire(await dial(() => {}));
      socket.write(Buffer.alloc(64e6));
      expect([(await failureOf(scope.disposeAsync())).code, socket.closed]).toEqual([
        'TENURE_TIMEOUT',
        true,
      ]);
    });
  });

  test.for([
    ['its own', (compress) => (scope) => compress(scope).then(raise(boom))],
    [
      'above it',
      (compress) => async (scope) => {
        await new Promise(
          (resolve) =>
            void scope.spawn((own) =>
              compress(own)
                .then(resolve)
                .then(() => sleep(Infinity, own)),
            ),
        );
        throw boom;
      },
    ],
  ])(
    'after a failure (%s), what reads a transform does not take the part for the whole',
    async ([, around]) => {
      let read;
      async function compress(scope) {
        const gzip = await scope.acquire(writing(() => createGzip()));
        read = failureOf(text(gzip));
        gzip.write('row 1 of 100');
      }
      expect([await failureOf(Scope.run(around(compress))), (await read).name]).toEqual([
        boom,
        'AbortError',
      ]);
    },
  );

  test("a client's hang-up behind a transform is a cancellation", async () => {
    const answered = gate();
    const server = http.createServer((_, response) => {
      async function compress(scope) {
        (await scope.acquire(writing(() => createGzip()))).pipe(response).flushHeaders();
        await sleep(Infinity, scope);
      }
      void runRequest(response, compress).catch(answered.open);
    });
    const [body] = await once(
      http.get({ host: '127.0.0.1', port: await portOf(server) }),
      'response',
    );
    body.destroy();
    expect(await answered.passed).toMatchObject({ code: 'TENURE_CANCELLED' });
  });

  test('a transform that nobody reads yet takes every write, and keeps its output', async () => {
    const transform = (row, _, done) => void settle().then(() => done(null, row));
    const stream = await Scope.run(async (scope) => {
      const rows = await scope.acquire(writing(() => new Transform({ transform })));
      for (const row of 'abc') rows.write(row);
      return rows;
    });
    expect([stream.writableFinished, await text(stream)]).toEqual([true, 'abc']);
  });

  test('one whose unread output does not fit in its buffer fails, and does not hang', async () => {
    const body = async (scope) =>
      void (await scope.acquire(writing(() => createGzip()))).write(randomBytes(1e6));
    expect(String(await failureOf(Scope.run(body)))).toMatch(
      /Gzip cannot finish, since nothing reads/,
    );
  });

  test('a cancellation is no failure, so a compressed log keeps its lines', async () => {
    const [path, scope, written] = [newPath(), new Scope(), gate()];
    void scope.spawn(async (own) => {
      const file = await own.acquire(output(path));
      const gzip = await own.acquire(writing(() => createGzip()));
      gzip.pipe(file);
      written.open(gzip.write('line'));
      await sleep(Infinity, own);
    });
    await written.passed.then(() => scope.disposeAsync());
    expect(`${gunzipSync(readFileSync(path))}`).toBe('line');
  });

  test('a failure above a commit that has begun takes nothing from it', async () => {
    const [path, scope, committing, commit] = [newPath(), new Scope(), gate(), gate()];
    async function log(own) {
      const file = await own.acquire(output(path));
      const gzip = await own.acquire(writing(() => createGzip()));
      gzip.pipe(file);
      gzip.write('line');
    }
    const task = scope.spawn(async (own) => {
      await own.acquire((resource) => log(resource.child()));
      own.onExit(() => (committing.open(), commit.passed));
    });
    await committing.passed.then(() => scope.fail(boom)).then(commit.open);
    await task;
    expect([`${gunzipSync(readFileSync(path))}`, await failureOf(scope.disposeAsync())]).toEqual([
      'line',
      boom,
    ]);
  });

  test('work that is given up on beneath a commit is still not passed off as whole', async () => {
    let read;
    async function* compress(scope) {
      const gzip = await scope.acquire(writing(() => createGzip()));
      read = failureOf(text(gzip));
      yield gzip.write('row 1 of 100');
    }
    await Scope.run(async (scope) => {
      const rows = await scope.acquire((resource) => [resource.stream(compress)]);
      await rows[0].next();
      scope.defer(() => rows[0].return());
    });
    expect((await read).name).toBe('AbortError');
  });

  test("a child's commit does not pass off the gzip of a scope that never succeeded", async () => {
    const error = new Error('boom');
    let read;
    const running = Scope.run(async (scope) => {
      await using out = scope.child();
      const gzip = await out.acquire(writing(() => createGzip()));
      read = failureOf(text(gzip));
      gzip.write('row 1 of 100');
      const batch = out.child();
      batch.defer(() => {});
      batch.commit();
      scope.fail(error);
    });
    expect(await failureOf(running)).toBe(error);
    expect((await read).name).toBe('AbortError');
  });

  test('nor does a failure that came too late for a commit excuse a give-up beneath it', async () => {
    const root = new Scope();
    let read;
    async function* compress(scope) {
      const gzip = await scope.acquire(writing(() => createGzip()));
      read = failureOf(text(gzip));
      yield gzip.write('row 1 of 100');
    }
    await root.spawn(async (scope) => {
      const rows = await scope.acquire((resource) => [resource.stream(compress)]);
      await rows[0].next();
      scope.defer(() => rows[0].return());
      scope.defer(() => root.fail(new Error('late')));
    });
    expect((await read).name).toBe('AbortError');
    expect((await failureOf(root.disposeAsync())).message).toBe('late');
  });

  test('an HTTP message is refused, and a request closed', async () => {
    const request = http.request({ host: '127.0.0.1', port: await portOf(http.createServer()) });
    for (const message of [request, new http.ServerResponse(new http.IncomingMessage(null))]) {
      const error = await failureOf(new Scope().acquire(writing(() => message)));
      expect([error.message, message.destroyed]).toEqual([
        expect.stringMatching(/streamRequest/),
        message === request,
      ]);
    }
  });

  test('stdout is flushed, and stays open', async () => {
    const { stdout, stderr } = await runScript(`import { Scope } from 'tenure';
      import { writing } from 'tenure/node';
      await Scope.run(async (scope) => (await scope.acquire(writing(() => process.stdout))).write('x'.repeat(1e6)));
      process.stdout.write('!', () => process.exit());`);
    expect([stdout.length, stderr]).toEqual([1e6 + 1, '']);
  });
});

describe('reading', () => {
  const input = (path) => reading(() => createReadStream(path));

  test('after a bad row under readline, the cleanups run and the error is kept', async () => {
    const [path, log] = [newPath('row\n'.repeat(100_000)), []];
    let stream;
    async function parse(scope) {
      transaction(log)(scope);
      stream = await scope.acquire(input(path));
      for await (const _ of createInterface({ input: stream })) throw boom;
    }
    expect([await failureOf(Scope.run(parse)), log, stream.closed]).toEqual([
      boom,
      ['rollback'],
      true,
    ]);
  });

  test('a file that takes the signal raises nothing in a readline that was left', async () => {
    const path = newPath('row\n'.repeat(100_000));
    async function parse(scope) {
      const file = reading(({ signal }) => createReadStream(path, { signal }));
      const stream = await scope.acquire(file);
      for await (const _ of scope.stream(() => createInterface({ input: stream }))) throw boom;
    }
    expect(await failureOf(Scope.run(parse))).toBe(boom);
  });

  describe('a close that a break has begun', () => {
    const readOne = (destroy, log) =>
      Scope.run(async (scope) => {
        transaction(log)(scope);
        const rows = new Readable({ read: () => rows.push('row'), destroy });
        for await (const _ of await scope.acquire(reading(() => rows))) break;
      });

    test('is waited for', async () => {
      const log = [];
      await readOne((error, done) => settle().then(() => (log.push('closed'), done(error))), log);
      expect(log).toEqual(['closed', 'commit']);
    });

    test('and that answers with its abort, wrapped, is no failure', async () => {
      const log = [];
      await readOne((cause, done) => done(new Error('The query failed.', { cause })), log);
      expect(log).toEqual(['commit']);
    });

    test.for([
      ['at once', (_, done) => done(bang)],
      ['later', (_, done) => void settle().then(() => done(bang))],
    ])('and that fails %s keeps its error', async ([, destroy]) => {
      const log = [];
      expect([await failureOf(readOne(destroy, log)), log]).toEqual([bang, ['rollback']]);
    });
  });

  test.for([
    [
      'a break',
      async (rows) => {
        for await (const row of rows) return row;
      },
    ],
    ['the release', async (rows) => (await once(rows, 'data'))[0]],
  ])('the close of a quiet generator at %s is waited for a second at most', async ([, first]) => {
    vi.useFakeTimers();
    async function* quiet() {
      yield 'first';
      await never();
    }
    const readOne = (scope) => scope.acquire(reading(() => Readable.from(quiet()))).then(first);
    const run = Scope.run(readOne);
    expect(await isPending(run)).toBe(true);
    await advance(1000);
    expect(await run).toBe('first');
  });

  test('an error that is on its way at the release fails the scope, unless it is heard', async () => {
    const endsWith = (listen) =>
      Scope.run(async (scope) => {
        const stream = await scope.acquire(reading(() => new PassThrough()));
        listen(stream).destroy(boom);
      });
    expect(await failureOf(endsWith((stream) => stream))).toBe(boom);
    await expect(endsWith((stream) => stream.on('error', () => {}))).resolves.toBeUndefined();
  });

  describe('the release of a generator that is partly read', () => {
    async function* rows(cleanUp) {
      try {
        for (;;) yield 'row';
      } finally {
        await cleanUp?.();
      }
    }
    async function* pass(source) {
      yield* source;
    }
    async function* parse(source) {
      try {
        yield* source;
      } catch (cause) {
        throw new Error('It cannot be parsed.', { cause });
      }
    }
    const begin = (make) =>
      Scope.run(async (scope) => void (await once(await scope.acquire(reading(make)), 'readable')));

    test('keeps an abort of its own cleanup', async () => {
      const cleanUp = () => once(new EventTarget(), 'ack', { signal: AbortSignal.timeout(1) });
      const error = await failureOf(begin(() => Readable.from(rows(cleanUp))));
      expect(error.cause.name).toBe('TimeoutError');
    });

    test('keeps one that looks like a cancellation too', async () => {
      const cleanUp = () => once(new EventTarget(), 'ack', { signal: AbortSignal.abort() });
      expect((await failureOf(begin(() => Readable.from(rows(cleanUp))))).code).toBe('ABORT_ERR');
    });

    test.for([pass, parse])('takes no abort of compose for a failure, through %o', async (step) => {
      await expect(begin(() => Readable.from(rows()).compose(step))).resolves.toBeUndefined();
    });
  });

  test('a destroyed stream that will tell of no close is not waited for', async () => {
    const silent = new Readable({ emitClose: false, destroy: (_, done) => settle().then(done) });
    const old = Object.assign(new Readable(), { destroy: () => (old.destroyed = true) });
    for (const stream of [silent, old]) {
      await Scope.run(async (scope) => void (await scope.acquire(reading(() => stream))).destroy());
      expect([stream.destroyed, stream.closed]).toEqual([true, false]);
    }
  });

  test('a missing file fails the opening, and not its owner', async () => {
    await using scope = new Scope();
    const error = await failureOf(scope.acquire(input(newPath())));
    expect([error.code, scope.signal.aborted]).toEqual(['ENOENT', false]);
  });

  test('an error that its reader hears is for that reader alone', async () => {
    await using scope = new Scope();
    const error = await failureOf(text(await scope.acquire(input(tempFolder()))));
    expect([error.code, scope.signal.aborted]).toEqual(['EISDIR', false]);
  });

  test('leaving a stream that is piped into is no failure', async () => {
    await using scope = new Scope();
    const source = new PassThrough();
    source.write('first');
    for await (const _ of await scope.acquire(reading(() => source.pipe(new PassThrough())))) break;
    await settle();
    expect(scope.signal.aborted).toBe(false);
  });

  test('an error that nobody hears, as through pipe, fails the scope', async () => {
    async function copy(scope) {
      (await scope.acquire(input(tempFolder()))).pipe(new PassThrough());
      await sleep(Infinity, scope);
    }
    expect((await failureOf(Scope.run(copy))).code).toBe('EISDIR');
  });

  test('so does an abort that its scope did not cause', async () => {
    async function copy(scope) {
      await scope.acquire(reading(() => new PassThrough({ signal: AbortSignal.timeout(1) })));
      await sleep(Infinity, scope);
    }
    expect((await failureOf(Scope.run(copy))).cause.name).toBe('TimeoutError');
  });

  test('a socket that is not connecting is not waited for, nor a close that is never emitted', async () => {
    for (const stream of [new net.Socket(), new Readable({ emitClose: false })]) {
      await Scope.run((scope) => scope.acquire(reading(() => stream)));
      expect(stream.destroyed).toBe(true);
    }
  });

  test('its release is no error to a generator that a group has left waiting on it', async () => {
    const { errors, onError } = collector();
    async function* rows(stream) {
      yield 'first';
      yield* stream;
    }
    async function parse(scope) {
      const stream = await scope.acquire(reading(() => new PassThrough()));
      await scope.forEach(rows(stream), () => settle().then(raise(boom)));
    }
    expect(await failureOf(Scope.run(parse, { onError }))).toBe(boom);
    await settle();
    expect(errors).toEqual([]);
  });

  test('the error of a close that outlasts the wait goes to onError', async () => {
    vi.useFakeTimers();
    const [{ errors, onError }, close] = [collector(), gate()];
    const slow = reading(
      () => new Readable({ destroy: (_, done) => void close.passed.then(done) }),
    );
    const run = Scope.run(async (scope) => void (await scope.acquire(slow)), { onError });
    await advance(1000);
    await run;
    close.open(bang);
    await settle();
    expect(errors).toEqual([bang]);
  });

  test('the error of its close is kept', async () => {
    const failing = reading(() => new Readable({ destroy: (_, done) => done(bang) }));
    const body = (scope) => scope.acquire(failing).then(raise(boom));
    expect(errorsOf(await failureOf(Scope.run(body)))).toEqual([boom, bang]);
  });
});

test.for([reading, writing])(
  '%o refuses a stream in place of a function, and the reverse',
  async (of) => {
    expect(thrownBy(() => of(new PassThrough())).message).toMatch(/^open must be a function/);
    const error = await failureOf(new Scope().acquire(of(() => new WritableStream())));
    expect(error.message).toMatch(/^What open returned must be a \w+ stream of Node's, got an/);
  },
);

test('use gives one notice if it drops unwritten data, and none otherwise', async () => {
  const { stderr } = await runScript(`import { createWriteStream } from 'node:fs';
    import { PassThrough } from 'node:stream';
    import { Scope } from 'tenure';
    class Flushing extends PassThrough { async [Symbol.asyncDispose]() { this.end(); } }
    const burst = (stream) => { for (let i = 0; i < 1000; i++) stream.write('x'.repeat(100)); };
    await Scope.run((scope) => void scope.use(new PassThrough()));
    await Scope.run((scope) => burst(scope.use(new Flushing())));
    for (const _ of [1, 2])
      await Scope.run((scope) => burst(scope.use(createWriteStream(${JSON.stringify(newPath())}))));`);
  expect(stderr).toMatch(
    /^\[tenure\] A WriteStream .* 100000 bytes still to write.*writing\(\).*\n$/,
  );
});
