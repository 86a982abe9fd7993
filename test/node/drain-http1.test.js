import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { failureOf, isPending } from '../support/steer.js';
import { distant, get, KINDS, post, received, send, serve } from './support/servers.js';

const LARGE = 32 * 2 ** 20;
const CONTINUE = 'Expect: 100-continue\r\n';
const UPGRADE = 'Connection: Upgrade\r\nUpgrade: test\r\n';
const bodyLength = (reply) => reply.length - reply.lastIndexOf('\r\n\r\n') - 4;

describe.for(KINDS.filter(({ dial }) => dial))('$kind', ({ kind, create, dial }) => {
  async function start(options) {
    const served = await serve(create(), options);
    function client(dialOptions) {
      const socket = dial(served.port, dialOptions);
      return {
        socket,
        reply: received(socket),
        send: (...args) => send(served.server, socket, ...args),
      };
    }
    /** A connection that has had its answer. Its end shows that the idle ones have been looked for. */
    async function idleClient(dialOptions) {
      const idle = client(dialOptions);
      (await idle.send()).end();
      await once(idle.socket, 'data');
      return idle;
    }
    return { ...served, client, idleClient };
  }

  test.for([
    [
      'pairs',
      [
        ['Set-Cookie', 'a=1'],
        ['Set-Cookie', 'b=2'],
      ],
    ],
    ['a flat list', ['Set-Cookie', 'a=1', 'Set-Cookie', 'b=2']],
    ['an object', { 'Set-Cookie': ['a=1', 'b=2'] }],
  ])('a handler sees no header of the drain, and writeHead takes %s', async ([, headers]) => {
    const { client, idleClient, drain } = await start();
    const [early, late] = [client(), await idleClient()];
    const inFlight = await early.send();
    const { drained } = await drain();
    for (const response of [inFlight, await late.send()]) {
      expect(response.getHeaderNames()).toEqual([]);
      response.writeHead(200, headers).end();
    }
    for (const { reply } of [early, late])
      expect(await reply).toMatch(/a=1.*b=2.*Connection: close/s);
    await drained;
  });

  test.for([
    ['checkContinue', CONTINUE],
    ['checkExpectation', 'Expect: wonders\r\n'],
    ['request', ''],
  ])("a large response from '%s' reaches a slow reader whole", async ([event, header]) => {
    const { client, idleClient, drain } = await start();
    const [slow, idle] = [client(), await idleClient()];
    slow.socket.pause();
    (await slow.send(get('/', header), event)).end(Buffer.alloc(LARGE));
    const { drained } = await drain();
    await idle.reply;
    expect(await isPending(drained)).toBe(true);
    slow.socket.resume();
    expect(bodyLength(await slow.reply)).toBe(LARGE);
    await drained;
  });

  test('a response that the deadline cuts is counted, though its handler has ended it', async () => {
    const { client, drain } = await start({ drainTimeout: 120 });
    const slow = client();
    slow.socket.pause();
    (await slow.send(get('/', CONTINUE), 'checkContinue')).end(Buffer.alloc(LARGE));
    expect((await failureOf((await drain()).drained)).message).toMatch('destroyed 1 connection ');
  });

  test("a request that 'checkContinue' emits again is served", async () => {
    const { server, idleClient, drain } = await start();
    const { socket, reply } = await idleClient();
    server.on('checkContinue', (request, response) => {
      response.writeContinue();
      setImmediate(() => server.emit('request', request, response));
    });
    server.on('request', async (request, response) => response.end(await text(request)));
    const { drained } = await drain();
    socket.write(`${post('/', 4, CONTINUE)}body`);
    expect(await reply).toMatch(/100 Continue.*Connection: close.*body$/s);
    await drained;
  });

  test('every request that was pipelined before the drain is answered', async () => {
    const { client, drain } = await start();
    const { send: ask, reply } = client();
    const responses = [await ask(), await ask(), await ask()];
    const { drained } = await drain();
    for (const [index, response] of responses.entries()) {
      await once(response.end(`<${index}>`), 'finish');
    }
    expect(await reply).toMatch(/keep-alive.*<0>.*keep-alive.*<1>.*Connection: close.*<2>$/s);
    await drained;
  });

  test.for([
    ['request', get()],
    ['request', `${post('/', 1e6)}${'x'.repeat(1e6)}`],
    ['checkContinue', get('/', CONTINUE)],
    ['upgrade', get('/', UPGRADE)],
  ])("a '%s' pipelined behind the last response is not handled", async ([event, request]) => {
    const { server, client, idleClient, drain } = await start();
    const [busy, idle] = [client(), await idleClient()];
    const response = await busy.send();
    let handled = 0;
    server.on(event, () => handled++);
    const { drained } = await drain();
    response.write('first');
    busy.socket.write(request);
    await idle.reply;
    response.end('rest');
    expect(await busy.reply).toMatch(/Connection: close.*first.*rest\r\n0\r\n\r\n$/s);
    await drained;
    expect(handled).toBe(0);
  });

  test('a request pipelined behind a response that promised keep-alive is answered', async () => {
    const { client, drain } = await start();
    const { send: ask, reply } = client();
    const first = await ask();
    first.write('first');
    const { drained } = await drain();
    (await ask()).end('second');
    first.end();
    expect(await reply).toMatch(/first.*Connection: close.*second$/s);
    await drained;
  });

  test('a client that sends more while the kernel still holds its response gets all of it', async () => {
    const { client, drain } = await start();
    const slow = client();
    slow.socket.pause();
    const response = await slow.send();
    const { drained } = await drain();
    // Takes only what the server needs to be rid of the rest.
    let isFinished = false;
    response.end(Buffer.alloc(LARGE), () => (isFinished = true));
    const nextTurn = () => new Promise((resolve) => setImmediate(resolve));
    for (; ; await nextTurn()) {
      if (isFinished) break;
      slow.socket.read();
    }
    for (let count = 0; count < 5; count++, await nextTurn()) slow.socket.write(get());
    slow.socket.resume();
    expect(bodyLength(await slow.reply)).toBe(LARGE);
    await drained;
  });

  test('a handler that answers first can still read the whole body', async () => {
    const { client, idleClient, drain } = await start();
    const [uploader, idle] = [client(), await idleClient()];
    const response = await uploader.send(`${post('/', 8)}half`);
    const body = text(response.req);
    const { drained } = await drain();
    response.end();
    await idle.reply;
    uploader.socket.write('rest');
    expect(await body).toBe('halfrest');
    await drained;
  });

  test('an upload that its handler has refused does not hold the drain', async () => {
    const { client, drain } = await start();
    const uploader = client();
    const response = await uploader.send(`${post('/', 1e7)}${'x'.repeat(1e6)}`);
    await once(response.req, 'data');
    response.req.pause();
    const { drained } = await drain();
    response.writeHead(413).end();
    expect(await uploader.reply).toMatch('413');
    await drained;
  });

  test('a request that has partly arrived is waited for', async () => {
    const { idleClient, drain } = await start();
    const [slow, idle] = [await idleClient(), await idleClient()];
    slow.socket.write(get().slice(0, 10));
    const { drained } = await drain();
    await idle.reply;
    (await slow.send(get().slice(10))).end('served');
    expect(await slow.reply).toMatch(/served$/);
    await drained;
  });

  test("neither a handler's own keep-alive nor a client that never closes holds the drain", async () => {
    const { client, idleClient, drain } = await start();
    await idleClient({ allowHalfOpen: true });
    const response = await client({ allowHalfOpen: true }).send();
    const { drained } = await drain();
    response.setHeader('Connection', 'keep-alive').end();
    await expect(drained).resolves.toBeUndefined();
  });

  test('with no time to drain, idle connections are still no failure', async () => {
    const { idleClient, drain } = await start({ drainTimeout: 0 });
    const idle = await idleClient();
    await expect((await drain()).drained).resolves.toBeUndefined();
    await idle.reply;
  });

  test.for(
    kind === 'http'
      ? [[150]]
      : [
          [32, 'TLSv1.2'],
          [150, 'TLSv1.2'],
          [32, 'TLSv1.3'],
        ],
  )('a client %i ms away that has only just connected is served (%s)', async ([ms, maxVersion]) => {
    const { server, port, drain } = await start();
    server.on('request', (_, response) => response.end('served'));
    const socket = dial(await distant(port, ms), { maxVersion });
    const reply = received(socket);
    socket.write(get());
    await once(server, 'connection');
    const { drained } = await drain();
    expect(await reply).toMatch(/served$/);
    await drained;
  });

  test('the server is left as it was found, and can listen again', async () => {
    const server = create().on('request', (_, response) => response.end('served'));
    const shape = () => [
      server.eventNames().map((name) => [name, server.listenerCount(name)]),
      Object.keys(server).filter((key) => typeof server[key] === 'function'),
    ];
    const before = shape();
    for (let round = 0; round < 2; round++) {
      const { port, scope } = await serve(server);
      const socket = dial(port);
      const reply = received(socket);
      socket.write(get());
      await once(socket, 'data');
      await scope.disposeAsync();
      expect(await reply).toMatch(/keep-alive.*served$/s);
      expect(shape()).toEqual(before);
    }
  });
});
