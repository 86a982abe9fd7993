import { once } from 'node:events';
import { existsSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { join } from 'node:path';
import tls from 'node:tls';
import { Scope, sleep } from 'tenure';
import { listen } from 'tenure/node';
import { describe, expect, test } from 'vitest';
import { tempFolder } from '../support/process.js';
import { failureOf, isPending, thrownBy } from '../support/steer.js';
import { identity } from './support/certificate.js';
import { dialPlain, dialTls, host, received, send, serve } from './support/servers.js';

describe.for([
  ['net', () => net.createServer(), dialPlain, 'connection'],
  ['tls', () => tls.createServer(identity), dialTls, 'secureConnection'],
])('%s', ([, create, dial, accepted]) => {
  test('a connection is left to the program, however long it is silent', async () => {
    const { server, port, drain } = await serve(create());
    const reply = received(dial(port));
    const [socket] = await once(server, accepted);
    const { drained } = await drain();
    expect((await once(dialPlain(port), 'error'))[0].code).toBe('ECONNREFUSED');
    // Longer than an HTTP connection may stay unused.
    await sleep(700);
    expect(await isPending(drained)).toBe(true);
    socket.resume().end('goodbye');
    expect(await reply).toBe('goodbye');
    await drained;
  });

  test('at the deadline the rest are destroyed, and counted', async () => {
    const { server, port, drain } = await serve(create(), { drainTimeout: 20 });
    const reply = received(dial(port));
    await once(server, accepted);
    expect((await failureOf((await drain()).drained)).message).toBe(
      `The server on port ${port} destroyed 1 connection still open after 20 ms.`,
    );
    await reply;
  });
});

test('listens at a path, drains there, and removes the socket', async () => {
  const path = join(tempFolder(), 'api.sock');
  const { server, drain } = await serve(http.createServer(), {
    path,
    port: undefined,
    host: undefined,
  });
  const taken = await failureOf(Scope.run(listen(net.createServer(), { path })));
  expect(taken.code).toBe('EADDRINUSE');
  const socket = net.connect(path);
  const reply = received(socket);
  const response = await send(server, socket);
  const { drained } = await drain();
  response.end('served');
  expect(await reply).toMatch(/Connection: close.*served$/s);
  await drained;
  expect(existsSync(path)).toBe(false);
});

test('an overrun names the path', async () => {
  const path = join(tempFolder(), 'api.sock');
  const scope = new Scope();
  const server = await scope.acquire(listen(net.createServer(), { path, drainTimeout: 0 }));
  void received(net.connect(path));
  await once(server, 'connection');
  expect((await failureOf(scope.disposeAsync())).message).toMatch(
    `The server at ${path} destroyed`,
  );
});

test('a server that the program has closed itself is released cleanly', async () => {
  const { server, scope } = await serve(http.createServer());
  await once(server.close(), 'close');
  await expect(scope.disposeAsync()).resolves.toBeUndefined();
});

test('a server that cannot listen keeps no listener', async () => {
  const { port, scope } = await serve(net.createServer());
  const server = net.createServer();
  await failureOf(scope.acquire(listen(server, { port, host })));
  expect(server.eventNames()).toEqual([]);
  await scope.disposeAsync();
});

test.for([
  [/^path takes the place of port and host/, { path: 'a.sock', port: 0 }],
  [/^path takes the place of port and host/, { path: 'a.sock', host }],
  [/^path must be a non-empty string/, { path: '' }],
  [/^path must be at most 10\d bytes long, got 120/, { path: 'é'.repeat(60) }],
])('refuses bad input: %s', ([message, options]) => {
  expect(thrownBy(() => listen(net.createServer(), options))).toMatchObject({
    code: 'TENURE_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
});
