// Bodies that are streamed, by streamRequest or from inside runRequest.

import { once } from 'node:events';
import http from 'node:http';
import { createRequire } from 'node:module';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { Scope, sleep } from 'tenure';
import { listen, runRequest, streamRequest } from 'tenure/node';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { runScript } from '../support/process.js';
import { transaction } from '../support/resources.js';
import {
  collector,
  failureOf,
  gate,
  never,
  raise,
  readAll,
  settle,
  thrownBy,
} from '../support/steer.js';
import { dialPlain, get, host, KINDS, received } from './support/servers.js';

const [boom, bang] = ['boom', 'bang'].map((message) => new Error(message));
const BULK = 'x'.repeat(1 << 20);

/** Each gives the body as a paused stream, its status, and whether it came to a proper end. */
const PROTOCOLS = [
  {
    kind: 'HTTP/1',
    create: () => http.createServer(),
    request: async (port, method) => {
      const [body] = await once(
        http.request({ host, port, method, agent: false }).end(),
        'response',
      );
      return { body, status: body.statusCode, isWhole: () => body.complete };
    },
  },
  {
    kind: 'HTTP/2',
    create: KINDS[2].create,
    request: async (port, method = 'GET') => {
      const session = KINDS[2].open(port).on('error', () => {});
      onTestFinished(() => session.destroy());
      const body = session.request({ ':method': method });
      body.on('close', () => session.close());
      const [headers] = await once(body, 'response');
      return { body, status: headers[':status'], isWhole: () => body.rstCode === 0 };
    },
  },
];

/** Sends a body as a careless framework would, which takes any error for the end. */
async function sendCarelessly(body, response) {
  try {
    for await (const chunk of body) if (!response.write(chunk)) await once(response, 'drain');
  } catch {
    if (!response.headersSent) response.statusCode = 500;
  }
  response.end();
}

/** A producer that gives a first chunk in a transaction, and then what `rest` gives. */
function exporting(rest) {
  const [log, released] = [[], gate()];
  async function* produce(scope) {
    scope.defer(() => released.open(log));
    transaction(log)(scope);
    yield 'first ';
    yield* await rest(scope);
  }
  return { log, produce, released: released.passed };
}

function* endless() {
  for (;;) yield BULK;
}

describe.for(PROTOCOLS)('over $kind', ({ create, request }) => {
  async function serve(handler, method) {
    const { errors, onError } = collector();
    const app = new Scope({ onError });
    onTestFinished(() => app.disposeAsync());
    const server = create().on('request', (_, response) => handler(response));
    await app.acquire(listen(server, { port: 0, host, drainTimeout: 30_000 }));
    const { body, status, isWhole } = await request(server.address().port, method);
    const closed = new Promise((resolve) => body.on('error', () => {}).on('close', resolve));
    async function read() {
      let text = '';
      body.setEncoding('utf8').on('data', (chunk) => (text += chunk));
      await closed;
      return { status, text, isWhole: isWhole() };
    }
    return { app, body, errors, read };
  }

  describe('streamRequest', () => {
    const stream = (produce, options, method) =>
      serve(
        (response) => sendCarelessly(streamRequest(response, produce, options), response),
        method,
      );

    test('sends text as UTF-8 and bytes as they are, and ends after the commit', async () => {
      const commit = gate();
      const { produce, log } = exporting((scope) => {
        scope.onExit(() => commit.passed);
        return ['é', Buffer.from('!')];
      });
      const { read, body } = await stream(produce);
      const reading = read().then((answer) => ({ ...answer, log: [...log] }));
      await once(body, 'data').then(settle).then(commit.open);
      expect(await reading).toEqual({
        status: 200,
        text: 'first é!',
        isWhole: true,
        log: ['commit'],
      });
    });

    test.for([
      ['the producer', raise(boom)],
      ['a task', (scope) => (scope.spawn(raise(boom)), endless())],
      ['the commit', (scope) => (scope.onExit(raise(boom)), [])],
    ])('breaks the connection when %s fails, and reports that', async ([, rest]) => {
      const begun = gate();
      const { produce, log } = exporting((scope) => begun.passed.then(() => rest(scope)));
      const { read, errors } = await stream(produce);
      begun.open();
      expect([(await read()).isWhole, errors, log]).toEqual([false, [boom], ['rollback']]);
    });

    test('leaves a failure before the first byte to the framework', async () => {
      const { read, errors } = await stream(raise(boom));
      expect([await read(), errors]).toEqual([{ status: 500, text: '', isWhole: true }, []]);
    });

    test('a deadline releases it though the client has stalled', async () => {
      const { produce, released } = exporting(endless);
      const { read, errors } = await stream(produce, { timeout: 300 });
      expect([await released, (await read()).isWhole]).toEqual([['rollback'], false]);
      expect(errors).toMatchObject([{ code: 'TENURE_TIMEOUT' }]);
    });

    test.for([
      [0, []],
      [20, [{ code: 'TENURE_TIMEOUT' }]],
    ])('so does the end of a grace of %i ms', async ([grace, expected]) => {
      const { produce, log } = exporting(endless);
      const { app, read, errors } = await stream(produce, { grace });
      const closing = app.disposeAsync();
      await vi.waitUntil(() => log.length > 0);
      expect([(await read()).isWhole, log, errors]).toMatchObject([false, ['rollback'], expected]);
      await closing;
    });

    test('within the grace it is sent to its end', async () => {
      const slow = gate();
      const { app, read } = await stream(exporting(() => slow.passed).produce);
      const closing = app.disposeAsync();
      await settle().then(() => slow.open(['last']));
      expect(await read()).toMatchObject({ text: 'first last', isWhole: true });
      await closing;
    });

    test.for([
      ['at a yield', endless],
      ['in mid-pull', (scope) => sleep(Infinity, scope)],
    ])('a hang-up %s releases it, and only the error of that is reported', async ([, rest]) => {
      const { produce, released } = exporting((scope) => (scope.defer(raise(bang)), rest(scope)));
      const { app, body, errors } = await stream(produce);
      body.destroy();
      expect(await released).toEqual(['rollback']);
      await app.disposeAsync();
      expect(errors).toEqual([bang]);
    });

    test('does not begin for a HEAD request', async () => {
      const produce = vi.fn();
      const { read } = await stream(produce, {}, 'HEAD');
      expect([await read(), produce.mock.calls]).toMatchObject([{ status: 200, text: '' }, []]);
    });

    test('is released if the framework reads a little, and answers in another way', async () => {
      const { produce, released } = exporting(endless);
      const { read } = await serve(async (response) => {
        await streamRequest(response, produce).getReader().read();
        response.end('other');
      });
      expect([await read(), await released]).toMatchObject([{ isWhole: true }, ['rollback']]);
    });

    test('reports a failure whose reader has let go, and raises nothing', async () => {
      const { read, errors, app } = await serve(async (response) => {
        const reader = streamRequest(response, () => settle().then(raise(boom))).getReader();
        reader.read().catch(() => {});
        await Promise.resolve().then(() => reader.releaseLock());
        await settle().then(settle);
        response.end('other');
      });
      expect(await read()).toMatchObject({ text: 'other', isWhole: true });
      await app.disposeAsync();
      expect(errors).toEqual([boom]);
    });

    test.for([true, false])(
      'with a Content-Length, the body is whole only if it commits: %s',
      async (commits) => {
        const begun = gate();
        const { produce, log } = exporting(async function* (scope) {
          if (!commits) scope.onExit(raise(boom));
          yield await begun.passed;
          await settle().then(settle);
        });
        const { read } = await serve((response) => {
          response.writeHead(200, { 'Content-Length': 10 });
          return sendCarelessly(streamRequest(response, produce), response);
        });
        begun.open('last');
        const { text, isWhole } = await read();
        expect([text === 'first last', isWhole, log]).toEqual([
          commits,
          commits,
          [commits ? 'commit' : 'rollback'],
        ]);
      },
    );

    test('refuses a chunk that is neither text nor bytes', async () => {
      const { read, errors } = await stream(() => [{ id: 1 }]);
      expect([(await read()).status, errors]).toEqual([500, []]);
    });
  });

  describe('runRequest, once the headers have gone', () => {
    /** Fails when the client has had the first chunk, and then lets `finish` end the response. */
    async function failInMidBody(finish) {
      const failing = gate();
      const { read } = await serve(async (response) => {
        await runRequest(response, () => (response.write('first '), failing.passed)).catch(
          () => {},
        );
        await finish(response);
      });
      failing.fail(boom);
      return await read();
    }

    test.for([
      (response) => response.end(),
      (response) => response.end(() => {}),
      (response) => settle().then(() => (response.write(''), response.end(''))),
    ])('breaks off a response that is ended with nothing more said: %s', async (finish) => {
      expect(await failInMidBody(finish)).toMatchObject({ isWhole: false });
    });

    test.for([
      [(response) => response.end('error'), 'first error'],
      [(response) => (response.write('error'), response.end()), 'first error'],
      [(response) => (response.addTrailers({ error: 'yes' }), response.end()), 'first '],
    ])('leaves it to a handler that tells of the error: %s', async ([finish, text]) => {
      expect(await failInMidBody(finish)).toMatchObject({ text, isWhole: true });
    });

    test.for([
      ['a fast client', 'row'],
      ['a slow one', BULK.repeat(8)],
    ])('does not take what the framework still held for that, with %s', async ([, chunk]) => {
      const [begun, failed] = [gate(), gate()];
      const { read } = await serve(async (response) => {
        const { readable, writable } = new TransformStream({}, {}, { highWaterMark: 4 });
        const writer = writable.getWriter();
        void sendCarelessly(readable, response);
        async function work() {
          await writer.write('first').then(() => begun.passed);
          for (let count = 0; count < 3; count++) void writer.write(chunk);
          throw boom;
        }
        await runRequest(response, work).catch(failed.open);
        await writer.close();
      });
      begun.open();
      await failed.passed;
      expect((await read()).isWhole).toBe(false);
    });

    test.for([
      [302, {}, ''],
      [204, {}, ''],
      [200, { 'content-length': BULK.length * 8 }, BULK.repeat(8)],
    ])('leaves a %i that is complete as it is', async ([status, headers, text]) => {
      const { read } = await serve(async (response) => {
        response.writeHead(status, headers);
        const work = () => (text && response.write(text), raise(boom)());
        await runRequest(response, work).catch(() => response.end());
      });
      const answer = await read();
      expect([answer.status, answer.text.length, answer.isWhole]).toEqual([
        status,
        text.length,
        true,
      ]);
    });

    test('leaves alone a download that the handler was piping before the work began', async () => {
      const [failed, late] = [gate(), gate()];
      const { read } = await serve((response) => {
        Readable.from(Array(20).fill(BULK)).pipe(response);
        void runRequest(response, () => late.passed, { timeout: 50 }).catch(failed.open);
      });
      await failed.passed.then(late.open);
      const { text, isWhole } = await read();
      expect([text.length, isWhole]).toEqual([20 * BULK.length, true]);
    });

    test('ends a write that overdue work begins once its response has been destroyed', async () => {
      const [query, released] = [gate(), gate()];
      await serve((response) => {
        async function work(scope) {
          scope.onExit(released.open);
          response.write('first');
          await query.passed;
          if (!response.write(BULK)) await once(response, 'drain');
        }
        runRequest(response, work, { timeout: 50 }).catch(() =>
          response.on('close', query.open).destroy(),
        );
      });
      expect(await released.passed).toMatchObject({ ok: false });
    });

    const WRITERS = [
      ['pipeline', (response) => pipeline(endless, response)],
      [
        'once',
        async (response) => {
          for (;;) if (!response.write(BULK)) await once(response, 'drain');
        },
      ],
      [
        'a bare listener',
        async (response) => {
          for (let count = 0; count < 100; count++)
            if (!response.write(BULK))
              await new Promise((resolve) => response.once('drain', resolve));
        },
      ],
    ];

    describe.for(WRITERS)('a write that a stalled client blocks, through %s', ([, write]) => {
      async function stall(options) {
        const [released, answered, logged] = [gate(), gate(), vi.fn()];
        const served = await serve((response) => {
          response.on('error', logged);
          const work = (scope) => (scope.onExit(released.open), write(response));
          void runRequest(response, work, options).catch(answered.open);
        });
        return { ...served, logged, released: released.passed, answered: answered.passed };
      }

      test('is ended by a deadline', async () => {
        const { read, released, answered, errors } = await stall({ timeout: 300 });
        expect([await released, await answered, await read(), errors]).toMatchObject([
          { ok: false },
          { code: 'TENURE_TIMEOUT' },
          { isWhole: false },
          [],
        ]);
      });

      test('is ended by a hang-up, which is no error of the response', async () => {
        const { body, released, logged } = await stall();
        body.destroy();
        expect([await released, logged.mock.calls]).toMatchObject([{ ok: false }, []]);
      });
    });
  });
});

test('an HTTP/1.0 client, for whom a close ends the body, gets a reset', async () => {
  const failing = gate();
  const server = http.createServer((_, response) => {
    void sendCarelessly(streamRequest(response, exporting(() => failing.passed).produce), response);
  });
  await using app = new Scope({ onError() {} });
  await app.acquire(listen(server, { port: 0, host }));
  const socket = dialPlain(server.address().port);
  socket.write('GET / HTTP/1.0\r\n\r\n');
  await once(socket, 'data');
  failing.fail(boom);
  expect((await failureOf(once(socket, 'end'))).code).toBe('ECONNRESET');
});

test('a pipelined response that failed before its turn is broken off', async () => {
  const failed = gate();
  const server = http.createServer(async ({ url }, response) => {
    if (url === '/first') return failed.passed.then(() => response.end('first'));
    await runRequest(response, () => (response.write('part'), raise(boom)())).catch(() =>
      response.end(),
    );
    failed.open();
  });
  await using app = new Scope();
  await app.acquire(listen(server, { port: 0, host }));
  const socket = dialPlain(server.address().port);
  socket.write(get('/first') + get('/second'));
  expect(await received(socket)).toMatch(/first$/);
});

test.for([1, 3])('%i bytes under a Content-Length of 2 do not commit', async (length) => {
  const [response, log] = [unconnected().setHeader('content-length', 2), []];
  vi.spyOn(console, 'error').mockImplementation(() => {});
  const body = streamRequest(response, (scope) => (transaction(log)(scope), ['x'.repeat(length)]));
  expect([(await failureOf(readAll(body))).message, log]).toEqual([
    `"request" gave ${length} bytes for a Content-Length of 2.`,
    ['rollback'],
  ]);
});

test('work that fails with a mere look-alike of a response rejects', async () => {
  const response = { writableEnded: false, headersSent: true, statusCode: 200, req: {} };
  expect(await failureOf(runRequest(response, raise(boom)))).toBe(boom);
});

test('a listen of another copy of the library owns the stream all the same', async () => {
  const require = createRequire(import.meta.url);
  const other = { ...require('../../dist-cjs/index.cjs'), ...require('../../dist-cjs/node.cjs') };
  const { produce, log } = exporting(endless);
  const server = http.createServer((_, response) => {
    const body = Readable.from(streamRequest(response, produce, { grace: 0 }));
    body.on('error', () => {}).pipe(response);
  });
  const app = new other.Scope();
  await app.acquire(other.listen(server, { port: 0, host }));
  const { body } = await PROTOCOLS[0].request(server.address().port);
  body.on('error', () => {});
  await app.disposeAsync();
  expect(log).toEqual(['rollback']);
});

test('work that returns a stream gets one notice, which names streamRequest', async () => {
  const { stderr, code } = await runScript(`
    import http from 'node:http';
    import { Readable } from 'node:stream';
    import { runRequest, streamRequest } from 'tenure/node';
    const response = new http.ServerResponse(new http.IncomingMessage(null));
    const works = {
      generator: () => (async function* () {})(),
      node: () => Readable.from([]),
      web: () => new ReadableStream(),
      scoped: (scope) => scope.stream(() => []),
      response: () => new Response(new ReadableStream()),
      text: () => new Response('text'),
      json: () => Response.json({}),
      empty: () => new Response(),
      list: () => [1],
      flowing: () => Readable.from([]).resume(),
      owned: () => new Response(streamRequest(response, () => [])),
    };
    for (const [name, work] of Object.entries(works))
      for (const _ of [1, 2]) await runRequest(response, work, { name });
    if ((await (await runRequest(response, works.text)).text()) !== 'text') process.exit(1);`);
  const noticed = stderr.matchAll(/^\[tenure\] (\w+) returned a stream.*use streamRequest/gm);
  expect([code, Array.from(noticed, ([, name]) => name)]).toEqual([
    0,
    ['generator', 'node', 'web', 'scoped', 'response'],
  ]);
});

const unconnected = () => new http.ServerResponse(new http.IncomingMessage(null));

test('a chunk of the wrong type is named, and the producer closed', async () => {
  const { produce, log } = exporting(() => [{ id: 1 }]);
  const reader = streamRequest(unconnected(), produce).getReader();
  vi.spyOn(console, 'error').mockImplementation(() => {});
  await reader.read();
  expect([(await failureOf(reader.read())).message, log]).toEqual([
    'A chunk of "produce" must be a string or a Uint8Array, got an object.',
    ['rollback'],
  ]);
});

test.for([
  [/^response must be Node's own/, new Response(), never],
  [/^produce must be a function/, unconnected(), endless()],
  [/^grace must be 0 or more/, unconnected(), never, { grace: -1 }],
])('streamRequest refuses bad input at the call: %s', ([message, ...args]) => {
  expect(thrownBy(() => streamRequest(...args)).message).toMatch(message);
});
