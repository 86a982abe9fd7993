import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import { Host, Scope, service } from 'tenure';
import { listen } from 'tenure/node';
import { describe, expect, test } from 'vitest';
import { failureOf, isPending, never, raise, thrownBy } from '../support/steer.js';

const host = '127.0.0.1';
const GET = 'GET / HTTP/1.1\r\nHost: test\r\n\r\n';

// A pre-shared key gives real TLS with no certificate.
const psk = Buffer.alloc(32, 1);
const TLS = { ciphers: 'PSK-AES128-GCM-SHA256', maxVersion: 'TLSv1.2' };

describe.for([
  ['http', createServer, (port) => connect(port, host), 'connection'],
  [
    'https',
    () => createSecureServer({ ...TLS, pskCallback: () => psk }),
    (port) =>
      connectSecurely({
        ...TLS,
        port,
        host,
        pskCallback: () => ({ psk, identity: 'test' }),
        checkServerIdentity() {},
      }),
    'secureConnection',
  ],
])('%s', ([, create, dial, accepted]) => {
  async function serve(drainTimeout) {
    const scope = new Scope();
    const server = await scope.acquire(listen(create(), { port: 0, host, drainTimeout }));
    const { port } = server.address();
    async function client() {
      const socket = dial(port)
        .setEncoding('utf8')
        .on('error', () => {});
      let text = '';
      socket.on('data', (data) => (text += data));
      const closed = new Promise((resolve) => socket.on('close', () => resolve(text)));
      await once(server, accepted);
      const send = async (request = GET, event = 'request') => {
        socket.write(request);
        return (await once(server, event))[1];
      };
      return { socket, closed, send };
    }
    return { scope, server, port, client };
  }

  test('stops accepting, closes idle connections, and lets busy ones finish', async () => {
    const { scope, port, client } = await serve(Infinity);
    const [silent, idle, busy, streaming] = [
      await client(),
      await client(),
      await client(),
      await client(),
    ];
    (await idle.send()).end('first');
    const [waiting, begun] = [await busy.send(), await streaming.send()];
    begun.write('half');

    const closing = scope.disposeAsync();
    await Promise.all([silent.closed, idle.closed]);
    expect((await once(connect(port, host), 'error'))[0].code).toBe('ECONNREFUSED');
    expect(await isPending(closing)).toBe(true);
    waiting.end('second');
    begun.end('rest');
    expect(await busy.closed).toMatch(/Connection: close.*second$/s);
    expect(await streaming.closed).toMatch(/half.*rest/s);
    await closing;
  });

  test('answers a request that is on its way when the release begins', async () => {
    const { scope, client } = await serve();
    const keptAlive = await client();
    (await keptAlive.send()).end('first');
    await once(keptAlive.socket, 'data');
    const second = keptAlive.send();
    const closing = scope.disposeAsync();
    (await second).end('second');
    expect(await keptAlive.closed).toMatch(/first.*second$/s);
    await closing;
  });

  test('lets a response that has ended be sent in full to a slow client', async () => {
    const { scope, client } = await serve(Infinity);
    const [slow, silent] = [await client(), await client()];
    slow.socket.pause();
    (await slow.send()).end('x'.repeat(30e6));
    const closing = scope.disposeAsync();
    // By now the idle connections have been looked for.
    await silent.closed;
    slow.socket.resume();
    expect((await slow.closed).length).toBeGreaterThan(30e6);
    await closing;
  });

  test('at the deadline destroys the rest, upgraded sockets too, and counts them', async () => {
    const { scope, server, client } = await serve(20);
    const [endless, upgraded, idle] = [await client(), await client(), await client()];
    await endless.send();
    await upgraded.send(
      'GET / HTTP/1.1\r\nHost: test\r\nConnection: Upgrade\r\nUpgrade: test\r\n\r\n',
      'upgrade',
    );
    const error = await failureOf(scope.disposeAsync());
    expect(error).toMatchObject({
      code: 'TENURE_TIMEOUT',
      message: expect.stringContaining('2 connections'),
    });
    await Promise.all([endless.closed, upgraded.closed, idle.closed]);
    expect(server.listening).toBe(false);
  });
});

test.for([
  ['fails', raise(new Error('boom'))],
  ['never finishes', never],
])('the port is free again when a later service %s', async ([, start]) => {
  let port;
  const first = service({ name: 'first', start: listen(createServer(), { port: 0, host }) });
  const second = service({
    name: 'second',
    needs: { first },
    startTimeout: 10,
    start: (_, needs) => (({ port } = needs.first.address()), start()),
  });
  await failureOf(new Host([service({ name: 'third', needs: { second } })]).start());
  await using scope = new Scope();
  expect((await scope.acquire(listen(createServer(), { port, host }))).listening).toBe(true);
  expect((await failureOf(scope.acquire(listen(createServer(), { port, host })))).code).toBe(
    'EADDRINUSE',
  );
});

test('an error of a listening server fails its owner', async () => {
  const scope = new Scope();
  const boom = new Error('boom');
  (await scope.acquire(listen(createServer(), { port: 0, host }))).emit('error', boom);
  await once(scope.signal, 'abort');
  expect(await failureOf(scope.disposeAsync())).toBe(boom);
});

test.for([
  [/^server must be a node:http/, () => listen(() => {}, { port: 0 })],
  [/^port must be a whole number.*the string "80"/, () => listen(createServer(), { port: '80' })],
  [/^port must be a whole number.*undefined/, () => listen(createServer(), {})],
])('refuses bad input: %s', ([message, call]) => {
  expect(thrownBy(call).message).toMatch(message);
});
