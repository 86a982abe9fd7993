import { once } from 'node:events';
import http from 'node:http';
import { runRequest } from 'tenure/node';
import { sleep } from 'tenure';
import { expect, test } from 'vitest';
import { failureOf } from '../support/steer.js';
import { dialPlain, get, received, send, serve } from './support/servers.js';

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

test('connections that the kernel had queued before the release are served', async () => {
  const server = http.createServer((_, response) => response.end('hello'));
  const { port, scope } = await serve(server);
  // These connect before the event loop's next turn, in which the server can accept only one.
  const sockets = Array.from({ length: 20 }, () => dialPlain(port));
  const answers = sockets.map((socket) => (socket.write(get()), received(socket)));
  await new Promise((resolve) => process.nextTick(resolve));
  await scope.disposeAsync();
  expect(await Promise.all(answers)).toEqual(Array(20).fill(expect.stringMatching(/hello$/)));
});

test('a flood of connections does not put off the drain for ever', async () => {
  const server = http.createServer();
  const { port, scope } = await serve(server, { drainTimeout: 50 });
  const dial = () => dialPlain(port).on('error', () => {});
  server.on('connection', (socket) => (socket.destroy(), dial()));
  for (let count = 0; count < 5; count++) dial();
  await once(server, 'connection');
  await scope.disposeAsync();
  expect(server.listening).toBe(false);
});

test('a request hears that its grace is over before the drain cuts it, on a slow machine too', async () => {
  const { server, port, drain } = await serve(http.createServer(), { drainTimeout: 50 });
  const socket = dialPlain(port);
  void received(socket);
  const response = await send(server, socket);
  const result = failureOf(runRequest(response, (scope) => sleep(Infinity, scope)));
  const close = server.close.bind(server);
  server.close = () => (block(20), close());
  const { drained } = await drain();
  expect((await result).code).toBe('TENURE_TIMEOUT');
  expect((await failureOf(drained)).message).toMatch(/destroyed 1 connection/);
});
