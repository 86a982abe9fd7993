import { once } from 'node:events';
import http from 'node:http';
import { createRequire } from 'node:module';
import * as core from 'tenure';
import { errorsOf, Host, Scope, service, sleep } from 'tenure';
import * as node from 'tenure/node';
import { listen, runRequest } from 'tenure/node';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';
import { dialPlain, get, host, KINDS, post, received, send, serve } from './support/servers.js';

const boom = new Error('boom');
const GONE = {
  code: 'TENURE_CANCELLED',
  message: expect.stringMatching(/client of ".*" has gone/),
};

const aborted = ({ signal }) => signal.aborted || once(signal, 'abort');

/** Work that opens a transaction, and then waits in a query that takes no signal. */
function transaction() {
  const query = gate();
  const tx = {
    log: [],
    finishQuery: query.open,
    failQuery: query.fail,
    work: async (scope) => {
      tx.scope = scope;
      await scope.acquire((own) => own.onExit(({ ok }) => tx.log.push(ok ? 'commit' : 'rollback')));
      return await query.passed;
    },
  };
  return tx;
}

/** Each makes a request, and gives the server's response, what the client gets, and its exit. */
const CLIENTS = KINDS.flatMap(({ kind, create, dial, open }) =>
  [
    dial && {
      kind: `${kind}, HTTP/1`,
      create,
      ask: async (server, method = 'GET') => {
        const socket = dial(server.address().port);
        const answer = received(socket);
        const text = `${method} / HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n`;
        const response = await send(server, socket, text);
        const closed = new Promise((resolve) => response.on('close', resolve));
        return { response, answer, hangUp: () => (socket.destroy(), closed) };
      },
    },
    open && {
      kind: `${kind}, HTTP/2`,
      create,
      ask: async (server, method = 'GET') => {
        const session = open(server.address().port).on('error', () => {});
        onTestFinished(() => session.destroy());
        const stream = session.request({ ':method': method });
        const answer = received(stream);
        const [, response] = await once(server, 'request');
        const closed = new Promise((resolve) => response.stream.on('close', resolve));
        return { response, answer, hangUp: () => (stream.close(), closed) };
      },
    },
  ].filter(Boolean),
);

async function serveBare(server) {
  onTestFinished(() => void server.close());
  await once(server.listen(0, host), 'listening');
  return { server };
}

describe.for(CLIENTS)('$kind', ({ create, ask }) => {
  describe.for([
    ['with listen', serve],
    ['without listen', serveBare],
  ])('%s', ([, start]) => {
    async function request(method) {
      const { server, scope } = await start(create());
      onTestFinished(() => scope?.disposeAsync());
      return await ask(server, method);
    }

    test('the result follows the commit', async () => {
      const { response, answer } = await request();
      const commit = gate();
      const result = runRequest(response, (scope) => {
        scope.onExit(({ ok }) => ok && commit.passed);
        return 'placed';
      });
      expect(await isPending(result)).toBe(true);
      commit.open();
      response.end(await result);
      expect(await answer).toMatch(/placed/);
    });

    test.for(['GET', 'HEAD'])(
      'a hang-up during the query of a %s waits for it, rolls back and rejects',
      async (method) => {
        const { response, hangUp } = await request(method);
        const tx = transaction();
        const result = failureOf(runRequest(response, tx.work));
        await hangUp();
        expect([tx.scope.signal.aborted, await isPending(result), tx.log]).toEqual([
          true,
          true,
          [],
        ]);
        tx.finishQuery('rows');
        expect([await result, tx.log]).toMatchObject([GONE, ['rollback']]);
      },
    );

    test('after a hang-up it rejects, even if the work returns and has no cleanup', async () => {
      const { response, hangUp } = await request();
      const query = gate();
      const result = failureOf(runRequest(response, () => query.passed));
      await hangUp();
      query.open('rows');
      expect(await result).toMatchObject(GONE);
    });

    test('a hang-up cancels a response that is being streamed', async () => {
      const { response, hangUp } = await request();
      response.write('first');
      const result = failureOf(runRequest(response, (scope) => sleep(Infinity, scope)));
      await hangUp();
      expect(await result).toMatchObject(GONE);
    });

    test('no work begins for a client that has already gone', async () => {
      const { response, hangUp } = await request();
      await hangUp();
      const work = vi.fn();
      expect(await failureOf(runRequest(response, work))).toMatchObject(GONE);
      expect(work).not.toHaveBeenCalled();
    });

    test('a client that leaves once the commit has begun does not change the answer', async () => {
      const { response, hangUp } = await request();
      const [commit, outcomes] = [gate(), []];
      const result = runRequest(response, async (scope) => {
        await scope.acquire((first) => first.onExit(({ ok }) => outcomes.push(ok)));
        scope.onExit(({ ok }) => (outcomes.push(ok), commit.passed));
        return 'placed';
      });
      await settle();
      await hangUp();
      commit.open();
      expect([await result, outcomes]).toEqual(['placed', [true, true]]);
    });

    test('a client that leaves while the close waits for a task rolls it back', async () => {
      const { response, hangUp } = await request();
      const [write, outcomes] = [gate(), []];
      const result = failureOf(
        runRequest(response, (scope) => {
          scope.onExit(({ ok }) => outcomes.push(ok));
          scope.forget(() => write.passed, { grace: 30_000 });
        }),
      );
      await settle();
      await hangUp();
      write.open();
      expect([await result, outcomes]).toMatchObject([GONE, [false]]);
    });

    test('a client that leaves with its answer has not hung up', async () => {
      const { response, answer, hangUp } = await request();
      const tx = transaction();
      const result = runRequest(response, tx.work);
      response.end('accepted');
      await answer;
      await hangUp();
      tx.finishQuery('rows');
      expect([await result, tx.log]).toEqual(['rows', ['commit']]);
      expect(await runRequest(response, () => 'afterwards')).toBe('afterwards');
    });

    test('a real error after a hang-up is thrown, with that of the rollback', async () => {
      const { response, hangUp } = await request();
      const tx = transaction();
      const work = (scope) => (scope.defer(raise('rollback')), tx.work(scope));
      const result = failureOf(runRequest(response, work));
      await hangUp();
      tx.failQuery(boom);
      expect(errorsOf(await result)).toEqual([boom, 'rollback']);
    });

    test('a timeout answers while the query runs, and nothing is committed', async () => {
      const { response } = await request();
      const tx = transaction();
      const error = await failureOf(runRequest(response, tx.work, { name: 'place', timeout: 10 }));
      expect(error).toMatchObject({
        code: 'TENURE_TIMEOUT',
        message: expect.stringMatching(/place did not finish within 10 ms/),
      });
      response.end();
      tx.finishQuery('rows');
      await settle();
      expect(tx.log).toEqual(['rollback']);
    });
  });

  describe('the drain', () => {
    test('begins while a request is in its grace, and lets it commit', async () => {
      const { server, drain } = await serve(create());
      const { response, answer } = await ask(server);
      const [first, tx] = [gate(), transaction()];
      const result = runRequest(response, (scope) => first.passed.then(() => tx.work(scope)));
      const { drained } = await drain();
      first.open();
      tx.finishQuery('placed');
      response.end(await result);
      expect([await answer, tx.log]).toEqual([expect.stringMatching(/placed/), ['commit']]);
      await drained;
    });

    test('takes on work that begins during it', async () => {
      const { server, drain } = await serve(create());
      const { response, answer } = await ask(server);
      const { drained } = await drain();
      response.end(await runRequest(response, ({ signal }) => `aborted: ${signal.aborted}`));
      expect(await answer).toMatch(/aborted: false/);
      await drained;
    });

    test('cancels a stream with a grace of 0, which can still end properly', async () => {
      const { server, drain } = await serve(create());
      const { response, answer } = await ask(server);
      const result = runRequest(response, aborted, { grace: 0 });
      response.write('first, ');
      const { drained } = await drain();
      await result;
      expect(await runRequest(response, ({ signal }) => signal.aborted, { grace: 0 })).toBe(true);
      response.end('last');
      expect(await answer).toMatch(/first.*last/s);
      await drained;
    });

    test('cuts a request at the end of its grace, and names it', async () => {
      const { server, drain } = await serve(create());
      const { response } = await ask(server);
      const tx = transaction();
      const result = failureOf(runRequest(response, tx.work, { name: 'place', grace: 10 }));
      const { drained } = await drain();
      expect((await result).message).toBe(
        'scope/listening/place did not finish within its grace of 10 ms.',
      );
      response.end();
      tx.finishQuery();
      await drained;
      expect(tx.log).toEqual(['rollback']);
    });

    test('waits for a request whose client has gone, before anything it uses is released', async () => {
      const tx = transaction();
      const db = service({ name: 'db', start: (scope) => scope.defer(() => tx.log.push('db')) });
      const server = create();
      const api = service({ name: 'api', needs: { db }, start: listen(server, { port: 0, host }) });
      const app = new Host([api]);
      await app.start();
      const { response, hangUp } = await ask(server);
      const result = failureOf(runRequest(response, tx.work));
      await hangUp();
      const stopping = app.stop();
      await once(server, 'close');
      expect(await isPending(stopping)).toBe(true);
      tx.finishQuery();
      await Promise.all([stopping, result]);
      expect(tx.log).toEqual(['rollback', 'db']);
    });
  });
});

const { ask } = CLIENTS[0];

async function serveIn(scope, options, { listen: listenWith } = node) {
  return await scope.acquire(listenWith(http.createServer(), { port: 0, host, ...options }));
}

test('the grace is the drainTimeout by default', async () => {
  const { server, drain } = await serve(http.createServer(), { drainTimeout: 20 });
  const { response } = await ask(server);
  const result = failureOf(runRequest(response, (scope) => sleep(Infinity, scope)));
  const { drained } = await drain();
  expect((await result).message).toMatch(/request did not finish within its grace of 20 ms/);
  expect((await failureOf(drained)).message).toMatch(/destroyed 1 connection/);
});

test('that grace ends before the drain cuts the connection, on a slow machine too', async () => {
  const { server, drain } = await serve(http.createServer(), { drainTimeout: 50 });
  const { response } = await ask(server);
  const result = failureOf(runRequest(response, (scope) => sleep(Infinity, scope)));
  const close = server.close.bind(server);
  server.close = () => (Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20), close());
  const { drained } = await drain();
  expect((await result).code).toBe('TENURE_TIMEOUT');
  expect((await failureOf(drained)).message).toMatch(/destroyed 1 connection/);
});

test('a longer grace ends when the drain destroys the connection', async () => {
  const { server, drain } = await serve(http.createServer(), { drainTimeout: 20 });
  const { response } = await ask(server);
  const work = (scope) => sleep(Infinity, scope);
  const result = failureOf(runRequest(response, work, { grace: Infinity }));
  const { drained } = await drain();
  expect(await result).toMatchObject(GONE);
  expect((await failureOf(drained)).code).toBe('TENURE_TIMEOUT');
});

test('a request finishes and commits although its host has failed', async () => {
  const [server, failing, tx] = [http.createServer(), gate(), transaction()];
  const start = listen(server, { port: 0, host });
  const app = new Host([service({ name: 'api', start, run: () => failing.passed })], {
    onError() {},
  });
  await app.start();
  const { response } = await ask(server);
  const result = runRequest(response, tx.work);
  failing.fail(boom);
  await vi.waitUntil(() => !server.listening);
  tx.finishQuery('placed');
  response.end(await result);
  expect([await failureOf(app.wait()), tx.log]).toEqual([boom, ['commit']]);
});

test('a handler whose client left during the commit can still hand work to its needs', async () => {
  const [server, commit, log] = [http.createServer(), gate(), []];
  const audit = service({
    name: 'audit',
    start(scope) {
      scope.defer(() => log.push('closed'));
      return (entry) => scope.forget(() => log.push(entry), { grace: 1000 });
    },
  });
  const start = listen(server, { port: 0, host });
  const app = new Host([service({ name: 'api', needs: { audit }, start })]);
  await app.start();
  const [record, { response, hangUp }] = [await app.get(audit), await ask(server)];
  let handler = runRequest(response, (scope) => (scope.onExit(() => commit.passed), 'placed'));
  for (let layer = 0; layer < 50; layer++) handler = handler.then((result) => result);
  void handler.then(record);
  await hangUp();
  const stopping = app.stop();
  await once(server, 'close');
  await settle();
  commit.open();
  await stopping;
  expect(log).toEqual(['placed', 'closed']);
});

test('a request that never ends is named by the stop, and then rolled back', async () => {
  const [server, tx] = [http.createServer(), transaction()];
  const start = listen(server, { port: 0, host });
  const app = new Host([service({ name: 'api', start })], { stopTimeout: 500 });
  await app.start();
  const { response, hangUp } = await ask(server);
  const result = failureOf(runRequest(response, tx.work, { name: 'place' }));
  await hangUp();
  expect((await failureOf(app.stop())).message).toMatch(/^host\/api\/place did not finish/);
  expect([await result, tx.log]).toMatchObject([GONE, ['rollback']]);
});

test('a request that awaits the stop of its own host gets a DeadlockError', async () => {
  const server = http.createServer();
  const app = new Host([service({ name: 'api', start: listen(server, { port: 0, host }) })]);
  await app.start();
  const { response } = await ask(server);
  const error = await failureOf(runRequest(response, async () => await app.stop()));
  expect(error.code).toBe('TENURE_DEADLOCK');
  response.end();
  await app.wait();
});

test('a failed request is for its caller alone', async () => {
  const { errors, onError } = collector();
  await using scope = new Scope({ onError });
  const { response } = await ask(await serveIn(scope));
  expect(await failureOf(runRequest(response, raise(boom)))).toBe(boom);
  response.end();
  expect([scope.signal.aborted, errors]).toEqual([false, []]);
});

test('inspect shows the requests in flight, and none that has ended', async () => {
  await using scope = new Scope();
  const { response } = await ask(await serveIn(scope));
  const names = () => scope.inspect().children[0].children.map(({ name }) => name);
  const query = gate();
  const result = runRequest(response, function place() {
    return query.passed;
  });
  expect(names()).toEqual(['place', 'drain']);
  query.open();
  response.end(await result);
  expect(names()).toEqual(['drain']);
});

test('with no listen to wait for it, work that timed out is released at once', async () => {
  const { server } = await serveBare(http.createServer());
  const { response } = await ask(server);
  const tx = transaction();
  await failureOf(runRequest(response, tx.work, { timeout: 10 }));
  await settle();
  expect(tx.log).toEqual(['rollback']);
});

test('work is refused once its listen has been released, until the server listens again', async () => {
  const { server, scope } = await serve(http.createServer());
  const early = await ask(server);
  early.response.end();
  await scope.disposeAsync();
  expect((await failureOf(runRequest(early.response, never))).code).toBe('TENURE_CLOSED');

  await serveBare(server);
  expect(await runRequest((await ask(server)).response, () => 'a root')).toBe('a root');
});

test('a lazy that a request used is released after the drain', async () => {
  const log = [];
  const app = new Scope();
  const db = app.lazy((scope) => scope.defer(() => log.push('db')));
  const server = await serveIn(app);
  const { response } = await ask(server);
  await runRequest(response, (scope) => db.get(scope));
  const closing = app.disposeAsync();
  await vi.waitUntil(() => !server.listening);
  await runRequest(response, (scope) => db.get(scope).then(() => log.push('query')));
  response.end();
  await closing;
  expect(log).toEqual(['query', 'db']);
});

test('a lazy can be opened by a request in its grace', async () => {
  const log = [];
  const app = new Scope();
  const db = app.lazy((scope) => scope.defer(() => log.push('db')));
  const server = await serveIn(app);
  const { response } = await ask(server);
  const closing = app.disposeAsync();
  await vi.waitUntil(() => !server.listening);
  await runRequest(response, (scope) => db.get(scope).then(() => log.push('query')));
  response.end();
  await closing;
  expect(log).toEqual(['query', 'db']);
});

describe('on one HTTP/1 connection', () => {
  test('a hang-up cancels every pipelined request, with no warning about listeners', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    const { server, port, scope } = await serve(http.createServer());
    const results = [];
    server.on('request', (_, response) =>
      results.push(failureOf(runRequest(response, (own) => sleep(Infinity, own)))),
    );
    const socket = dialPlain(port);
    socket.write(get().repeat(30));
    await vi.waitUntil(() => results.length === 30);
    socket.destroy();
    expect(await Promise.all(results)).toMatchObject(results.map(() => GONE));
    expect(warn).not.toHaveBeenCalled();
    await scope.disposeAsync();
  });

  test('pipelined requests commit in any order, and the drain answers them in theirs', async () => {
    const { server, port, drain } = await serve(http.createServer());
    const socket = dialPlain(port);
    const answers = received(socket);
    const queries = [gate(), gate()];
    const replies = [];
    for (const query of queries) {
      const response = await send(server, socket);
      replies.push(runRequest(response, () => query.passed).then((text) => response.end(text)));
    }
    const { drained } = await drain();
    queries[1].open('second');
    await replies[1];
    queries[0].open('first');
    expect(await answers).toMatch(/first.*second$/s);
    await drained;
  });

  test('a pipelined request that left its body early still hears of a hang-up', async () => {
    const { server, port, scope } = await serve(http.createServer());
    const socket = dialPlain(port);
    await send(server, socket);
    const response = await send(server, socket, `${post('/', 10)}half`);
    // oxlint-disable-next-line no-unused-vars
    for await (const chunk of response.req) break;
    const result = failureOf(runRequest(response, (own) => sleep(Infinity, own)));
    socket.destroy();
    expect(await result).toMatchObject(GONE);
    await scope.disposeAsync();
  });
});

describe('on one HTTP/2 session', () => {
  const { create, open } = KINDS.find(({ kind }) => kind === 'http2');

  test('a reset cancels its own stream, and the loss of the session all', async () => {
    const { server, port, scope } = await serve(create());
    const session = open(port);
    const [streams, results] = [[], []];
    for (let count = 0; count < 3; count++) {
      streams.push(session.request({ ':method': 'POST' }).on('error', () => {}));
      streams.at(-1).write('a body that nobody reads');
      const [request, response] = await once(server, 'request');
      request.pause();
      results.push(failureOf(runRequest(response, (own) => sleep(Infinity, own))));
    }
    streams[0].destroy();
    expect([await results[0], await isPending(results[1])]).toMatchObject([GONE, true]);
    session.destroy();
    expect(await Promise.all(results)).toMatchObject([GONE, GONE, GONE]);
    await scope.disposeAsync();
  });
});

const require = createRequire(import.meta.url);
const other = { ...require('../../dist-cjs/index.cjs'), ...require('../../dist-cjs/node.cjs') };

test.for([
  ['all is of one copy', core, node],
  ['the scope is of another copy', other, node],
  ['listen is of another copy', core, other],
  ['both are of another copy', other, other],
])('the close waits, and no late error is lost, when %s', async ([, ofScope, ofListen]) => {
  expect(other.Scope).not.toBe(Scope);
  const { errors, paths, onError } = collector();
  const scope = new ofScope.Scope({ onError });
  const server = await serveIn(scope, {}, ofListen);

  const late = transaction();
  const first = await ask(server);
  await failureOf(runRequest(first.response, late.work, { name: 'late', timeout: 0 }));
  first.response.end();
  late.failQuery(boom);
  await vi.waitUntil(() => errors.length > 0);
  expect([errors, paths]).toEqual([[boom], ['scope/listening/late']]);

  const tx = transaction();
  const { response, hangUp } = await ask(server);
  const result = failureOf(runRequest(response, tx.work));
  await hangUp();
  const closing = scope.disposeAsync();
  await once(server, 'close');
  expect(await isPending(closing)).toBe(true);
  tx.finishQuery();
  await closing;
  expect([await result, tx.log]).toMatchObject([GONE, ['rollback']]);
});

const unconnected = () => new http.ServerResponse(new http.IncomingMessage(null));

test('a response with no connection, as in a unit test, runs its work', async () => {
  expect(await runRequest(unconnected(), () => 'value')).toBe('value');
});

test.for([
  [/^response must be Node's own response, such as res, reply.raw/, undefined, never],
  [/^response must be Node's own/, unconnected().req, never],
  [/^response must be Node's own/, { raw: unconnected() }, never],
  [/^response must be Node's own/, new Response(), never],
  [/^work must be a function/, unconnected(), Promise.resolve()],
  [/^timeout must be a number of milliseconds/, unconnected(), never, { timeout: '1s' }],
  [/^grace must be 0 or more/, unconnected(), never, { grace: -1 }],
  [/^name must be a non-empty string/, unconnected(), never, { name: '' }],
  [/no option "signal". Choose from name, timeout, grace/, unconnected(), never, { signal: 1 }],
])('refuses bad input: %s', ([message, ...args]) => {
  expect(thrownBy(() => runRequest(...args))).toMatchObject({
    code: 'TENURE_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
});
