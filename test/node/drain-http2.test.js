import { once } from 'node:events';
import { sleep } from 'tenure';
import { describe, expect, onTestFinished, test } from 'vitest';
import { failureOf, isPending } from '../support/steer.js';
import { dialPlain, distant, KINDS, received, serve } from './support/servers.js';

describe.for(KINDS.filter(({ open }) => open))('$kind', ({ create, open }) => {
  function connect(port) {
    const session = open(port).on('error', () => {});
    onTestFinished(() => session.destroy());
    return session;
  }
  async function start(options) {
    const served = await serve(create(), options);
    const session = connect(served.port);
    await once(session, 'remoteSettings');
    async function request() {
      const stream = session.request();
      const body = received(stream);
      return { stream, body, served: (await once(served.server, 'stream'))[0] };
    }
    return { ...served, session, request };
  }

  test.for([30_000, 0])(
    'an idle session gets a GOAWAY, and is no failure (%i ms)',
    async (drainTimeout) => {
      const { session, drain } = await start({ drainTimeout });
      const goaway = once(session, 'goaway');
      await (
        await drain()
      ).drained;
      expect((await goaway)[0]).toBe(0);
    },
  );

  test('a stream in flight finishes after the GOAWAY, also for a slow reader', async () => {
    const { session, request, drain } = await start();
    const { stream, body, served } = await request();
    stream.pause();
    const { drained } = await drain();
    await once(session, 'goaway');
    served.end(Buffer.alloc(8e6));
    expect(await isPending(drained)).toBe(true);
    stream.resume();
    expect((await body).length).toBe(8e6);
    await drained;
  });

  test.for(['connection', 'session'])(
    "a first request that is on its way at '%s' is served",
    async (event) => {
      const { server, port, drain } = await serve(create());
      server.on('request', (_, response) => response.end('served'));
      const body = received(connect(await distant(port, 80)).request());
      await once(server, event);
      const { drained } = await drain();
      expect(await body).toBe('served');
      await drained;
    },
  );

  test('a client that has received its response, but not yet read it, keeps it', async () => {
    const { session, request, drain } = await start();
    const { stream, body, served } = await request();
    stream.pause();
    await once(served.end('served'), 'close');
    const { drained } = await drain();
    await once(session, 'goaway');
    // Long enough for an end of the connection to arrive, if the server sent one.
    await sleep(100);
    stream.resume();
    expect(await body).toBe('served');
    await drained;
  });

  test('a client that says nothing and never closes does not hold the drain', async () => {
    const { server, port, drain } = await serve(create());
    void received(dialPlain(port, { allowHalfOpen: true }));
    await once(server, 'connection');
    await expect((await drain()).drained).resolves.toBeUndefined();
  });

  test('at the deadline a session with open streams is destroyed, and counted once', async () => {
    const { server, port, request, drain } = await start({ drainTimeout: 20 });
    const requests = [await request(), await request()];
    await Promise.all([once(connect(port), 'remoteSettings'), once(server, 'session')]);
    expect(await failureOf((await drain()).drained)).toMatchObject({
      code: 'TENURE_TIMEOUT',
      message: expect.stringContaining('destroyed 1 connection '),
    });
    await Promise.all(requests.map(({ body }) => body));
  });

  test("a server that uses only 'stream' is not switched to the compatibility API", async () => {
    const { server, scope } = await serve(create());
    expect([server.listenerCount('request'), server.listenerCount('stream')]).toEqual([0, 0]);
    await scope.disposeAsync();
  });
});
