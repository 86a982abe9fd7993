// Libraries that stand where Tenure expects Node: its sockets, its signals, and who closes a server.

import { once } from 'node:events';
import { createServer, get } from 'node:http';
import { buffer } from 'node:stream/consumers';
import serverlessExpress from '@codegenie/serverless-express';
import express from 'express';
import { AbortController as Polyfill } from 'node-abort-controller';
import serverlessHttp from 'serverless-http';
import { Server as SocketIo } from 'socket.io';
import { io as connect } from 'socket.io-client';
import { Host, Scope, service, sleep } from 'tenure';
import { listen, runRequest, streamRequest } from 'tenure/node';
import { describe, expect, onTestFinished, test, vi } from 'vitest';

const host = '127.0.0.1';

describe('socket.io, whose close() closes the HTTP server too', () => {
  async function start(drainTimeout) {
    const server = createServer((_, response) => response.end(Buffer.alloc(20e6)));
    const api = service({
      name: 'api',
      async start(scope) {
        const io = new SocketIo(server);
        scope.onCancel(() => io.close());
        await scope.acquire(listen(server, { port: 0, host, drainTimeout }));
      },
    });
    const app = new Host([api], { onError() {} });
    await app.start();
    const { port } = server.address();
    const clients = ['websocket', 'polling'].map((transport) =>
      connect(`http://${host}:${port}`, { transports: [transport], reconnection: false }),
    );
    onTestFinished(() => clients.forEach((client) => client.close()));
    await Promise.all(clients.map((client) => once(client, 'connect')));
    const disconnected = Promise.all(clients.map((client) => once(client, 'disconnect')));
    const [download] = await once(get({ host, port }), 'response');
    return { app, server, download, disconnected };
  }

  test('a slow client gets all of its response, and the stop is clean', async () => {
    const { app, server, download, disconnected } = await start(30_000);
    const stopped = app.stop();
    await disconnected;
    await vi.waitUntil(() => !server.listening);
    expect((await buffer(download)).length).toBe(20e6);
    await stopped;
  });

  test('one that never reads is cut at drainTimeout, and the stop says so', async () => {
    const { app, download } = await start(500);
    download.on('error', () => {});
    await expect(app.stop()).rejects.toThrow('destroyed 1 connection still open after 500 ms');
  });
});

describe.for([
  ['serverless-http', (app) => serverlessHttp(app)],
  ['serverless-express', (app) => serverlessExpress({ app, logSettings: { level: 'none' } })],
])('on Lambda through %s', ([, adapt]) => {
  /** Answers one event of API Gateway with this handler. */
  function invoke(handler) {
    const app = express()
      .get('/', handler)
      .use((error, _, response, _next) => response.status(503).send(error.code ?? error.message));
    const requestContext = { http: { method: 'GET', path: '/', sourceIp: host } };
    const event = { version: '2.0', rawPath: '/', rawQueryString: '', headers: {}, requestContext };
    return adapt(app)(event, {});
  }

  test('runRequest commits before the reply', async () => {
    const log = [];
    const work = (scope) => (scope.onExit(({ ok }) => log.push(ok)), sleep(1, scope));
    const reply = await invoke(async (_, response) => {
      await runRequest(response, work);
      response.json(log);
    });
    expect(reply).toMatchObject({ statusCode: 200, body: '[true]' });
  });

  test('its failure and its timeout reach the error handler', async () => {
    const run = (work) => invoke((_, response) => runRequest(response, work, { timeout: 20 }));
    const replies = [
      await run(() => Promise.reject(new Error('refused'))),
      await run((scope) => sleep(Infinity, scope)),
    ];
    expect(replies).toMatchObject([
      { statusCode: 503, body: 'refused' },
      { statusCode: 503, body: 'TENURE_TIMEOUT' },
    ]);
  });

  const stream = (produce) =>
    invoke(async (_, response) => {
      response.type('text');
      for await (const chunk of streamRequest(response, produce))
        response.write(Buffer.from(chunk));
      response.end();
    });

  test('streamRequest gives a whole body', async () => {
    expect(await stream(() => ['one ', 'two'])).toMatchObject({ statusCode: 200, body: 'one two' });
  });

  test('a body that fails halfway does not pass for a whole one, or hang', async () => {
    const printed = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => printed.mockRestore());
    const reply = await stream(async function* () {
      yield 'one ';
      throw new Error('refused');
    }).then(
      ({ statusCode }) => statusCode,
      () => 500,
    );
    expect([reply, String(printed.mock.calls)]).toEqual([500, expect.stringContaining('refused')]);
  });
});

test('a signal of node-abort-controller cancels', async () => {
  const controller = new Polyfill();
  const run = Scope.run((scope) => sleep(Infinity, scope), { signal: controller.signal });
  controller.abort(new Error('enough'));
  await expect(run).rejects.toThrow('enough');
});
