// A framework, or the program itself, closes the server that `listen` holds.

import { once } from 'node:events';
import http from 'node:http';
import { Duplex } from 'node:stream';
import { Scope } from 'tenure';
import { listen, runRequest } from 'tenure/node';
import { describe, expect, test } from 'vitest';
import { runScript } from '../support/process.js';
import { failureOf, gate, isPending, settle } from '../support/steer.js';
import { dialPlain, get, host, KINDS, received, send, serve } from './support/servers.js';

const LARGE = 'x'.repeat(20e6);
const close = (server) => new Promise((resolve) => server.close(resolve));

/** A client that has been sent a large response, and reads none of it until it is resumed. */
async function slowClient(server, dial = dialPlain) {
  const socket = dial(server.address().port);
  const text = received(socket);
  socket.pause();
  (await send(server, socket)).end(LARGE);
  return { socket, isWhole: text.then((all) => all.endsWith(`\r\n\r\n${LARGE}`)) };
}

describe.for(KINDS.filter(({ dial }) => dial))('$kind', ({ create, dial }) => {
  test.for([
    ['close()', (server) => close(server)],
    ['a second close()', (server) => (server.close(), close(server))],
    ['closeIdleConnections() first', (server) => (server.closeIdleConnections?.(), close(server))],
    [
      'closeIdleConnections() next',
      (server) => [close(server), server.closeIdleConnections?.()][0],
    ],
  ])('%s cuts no response, and calls back when that is sent', async ([, stop]) => {
    const { server, scope } = await serve(create());
    const { socket, isWhole } = await slowClient(server, dial);
    const closed = stop(server);
    expect([server.listening, await isPending(closed)]).toEqual([false, true]);
    socket.resume();
    expect(await isWhole).toBe(true);
    await closed;
    await scope.disposeAsync();
  });
});

test('nor does a close() in the middle of the drain', async () => {
  const { server, drain } = await serve(http.createServer());
  const { socket, isWhole } = await slowClient(server);
  const { drained } = await drain();
  const closed = close(server);
  socket.resume();
  expect([await isWhole, (await closed).code]).toEqual([true, 'ERR_SERVER_NOT_RUNNING']);
  await drained;
});

test.for(['onCancel', 'defer'])(
  'a client that never reads holds a close() in %s no longer than drainTimeout',
  async (method) => {
    const { server, scope } = await serve(http.createServer(), { drainTimeout: 50 });
    await slowClient(server);
    scope[method](() => close(server));
    expect((await failureOf(scope.disposeAsync())).message).toMatch('destroyed 1 connection');
  },
);

test('a close() while it begins to listen ends the opening', async () => {
  const server = http.createServer();
  const scope = new Scope();
  const listening = failureOf(scope.acquire(listen(server, { port: 0, host })));
  server.close();
  expect((await listening).code).toBe('TENURE_CLOSED');

  const cancelled = failureOf(scope.acquire(listen(server, { port: 0, host })));
  scope.onCancel(() => close(server));
  await scope.disposeAsync();
  expect([(await cancelled).code, server.listening]).toEqual(['TENURE_CANCELLED', false]);
});

test('a close() sets no deadline for a request in flight, and cancels nothing', async () => {
  const { server, scope, port } = await serve(http.createServer(), { drainTimeout: 0 });
  const [busy, idle] = [dialPlain(port), dialPlain(port)];
  const [text, swept] = [received(busy), received(idle)];
  (await send(server, idle)).end();
  const response = await send(server, busy);
  const { passed, open } = gate();
  const work = runRequest(response, ({ signal }) => passed.then(() => signal.aborted));
  server.close();
  await swept;
  open();
  response.end(`aborted: ${await work}`);
  expect(await text).toMatch(/aborted: false$/);
  await once(server, 'close');
  await scope.disposeAsync();
});

test.for(['at once', 'once it has closed'])(
  'a server that is made to listen again %s serves as before, until its release',
  async (when) => {
    const { server, scope } = await serve(http.createServer());
    const closed = close(server);
    if (when !== 'at once') await closed;
    await once(server.listen(0, host), 'listening');
    const socket = dialPlain(server.address().port);
    const text = received(socket);
    (await send(server, socket)).end();
    (await send(server, socket)).end();
    await scope.disposeAsync();
    expect([(await text).match(/keep-alive\r/g).length, server.listening]).toEqual([2, false]);
  },
);

test('a wrapper of close() is called by the release, and works after it', async () => {
  const server = http.createServer();
  const scope = new Scope();
  await scope.acquire(listen(server, { port: 0, host }));
  const inner = server.close.bind(server);
  let calls = 0;
  server.close = (callback) => (calls++, inner(callback));
  await scope.disposeAsync();
  await once(server.listen(0, host), 'listening');
  expect([await close(server), calls, server.listening]).toEqual([undefined, 2, false]);
});

test('listening again at once closes the idle connections from before', async () => {
  const { server, scope, port } = await serve(http.createServer({ keepAliveTimeout: 0 }));
  const socket = dialPlain(port);
  const text = received(socket);
  (await send(server, socket)).end('old');
  await once(socket, 'data');
  server.close().listen(0, host);
  expect(await text).toMatch(/old$/);
  await scope.disposeAsync();
});

test('the release cancels a listen of the program that is under way', async () => {
  const { server, scope } = await serve(http.createServer());
  await close(server);
  server.listen(0, host);
  await scope.disposeAsync();
  expect([await isPending(once(server, 'listening')), server.listening]).toEqual([true, false]);
});

test('a server that is given to listen again has the later drainTimeout', async () => {
  const { server, scope } = await serve(http.createServer(), { drainTimeout: 0 });
  await close(server);
  const { drain } = await serve(server);
  const { socket, isWhole } = await slowClient(server);
  const { drained } = await drain();
  await settle();
  socket.resume();
  expect(await isWhole).toBe(true);
  await drained;
  await scope.disposeAsync();
});

test('a request that an idle client slips in holds a close() no longer than drainTimeout', async () => {
  const { server, scope, port } = await serve(http.createServer(), { drainTimeout: 300 });
  const socket = dialPlain(port);
  void received(socket);
  (await send(server, socket)).end();
  await once(socket, 'data');
  const closed = close(server);
  await send(server, socket);
  await closed;
  expect((await failureOf(scope.disposeAsync())).message).toMatch('destroyed 1 connection');
});

test("a listener that closes the server on an error does not hide the listen's error", async () => {
  const { scope, port } = await serve(http.createServer());
  const server = http.createServer().on('error', () => server.close());
  expect((await failureOf(scope.acquire(listen(server, { port, host })))).code).toBe('EADDRINUSE');
  await scope.disposeAsync();
});

test('an awaited close() keeps the process alive, though its idle sockets do not', async () => {
  const source = `import { once } from 'node:events';
    import { createServer } from 'node:http';
    import { connect } from 'node:net';
    import { Scope } from 'tenure';
    import { listen } from 'tenure/node';
    await Scope.run(async (scope) => {
      const server = createServer((_, response) => response.end());
      server.on('connection', (socket) => socket.unref());
      await scope.acquire(listen(server, { port: 0, host: '${host}' }));
      const client = connect(server.address().port, '${host}').unref();
      client.write('GET / HTTP/1.1\\r\\nHost: test\\r\\n\\r\\n');
      await once(client, 'data');
      await new Promise((resolve) => server.close(resolve));
    });
    console.log('released');`;
  expect(await runScript(source)).toMatchObject({ code: 0, stdout: 'released\n' });
});

test('a close() copes with an idle connection that is a mere duplex', async () => {
  const { server, scope } = await serve(http.createServer(), { drainTimeout: 50 });
  const duplex = new Duplex({ read() {}, write: (_, __, done) => done() });
  server.emit('connection', duplex);
  duplex.push(get());
  const [, response] = await once(server, 'request');
  await once(response.end(), 'close');
  server.close();
  await scope.disposeAsync();
  expect(duplex.destroyed).toBe(true);
});
