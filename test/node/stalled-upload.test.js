import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { sleep } from 'tenure';
import { runRequest } from 'tenure/node';
import { describe, expect, onTestFinished, test } from 'vitest';
import { captureConsole, failureOf, gate } from '../support/steer.js';
import { KINDS, post, received, send, serve } from './support/servers.js';

describe.for(KINDS.filter(({ dial }) => dial))('$kind, HTTP/1', ({ create, dial }) => {
  /** Sends half a body, to work that reads it with no signal. `ended` gives how that read ends. */
  async function upload(before = () => {}) {
    const printed = captureConsole();
    const { server, port, drain } = await serve(create());
    const socket = dial(port).on('error', () => {});
    onTestFinished(() => void socket.destroy());
    const response = await send(server, socket, `${post('/', 4)}mi`);
    const ended = gate();
    async function read(scope) {
      const body = text(response.req);
      scope.defer(() => body.then(ended.open, ended.open));
      await before(response, socket);
      await body;
    }
    const timedOut = await failureOf(runRequest(response, read, { timeout: 100 }));
    expect(timedOut).toMatchObject({ code: 'TENURE_TIMEOUT' });
    async function stopsCleanly() {
      await (
        await drain()
      ).drained;
      expect(printed()).toEqual([]);
    }
    return { socket, response, timedOut, ended: ended.passed, stopsCleanly };
  }

  test('a read that outlasts its timeout and its answer ends when the client goes', async () => {
    const { socket, response, timedOut, ended, stopsCleanly } = await upload();
    response.writeHead(503).end();
    expect(String(await once(socket, 'data'))).toContain('503');
    socket.destroy();
    expect(await ended).toBe(timedOut);
    await stopsCleanly();
  });

  test('it ends at the timeout if the client had its answer and has gone by then', async () => {
    const { timedOut, ended, stopsCleanly } = await upload(async (response, socket) => {
      response.writeHead(202).end();
      await once(socket, 'data');
      socket.destroy();
    });
    expect(await ended).toBe(timedOut);
    await stopsCleanly();
  });

  test('a slow client can still finish its upload, and keeps its connection', async () => {
    const { socket, response, ended, stopsCleanly } = await upload();
    const { server } = response.socket;
    response.writeHead(503).end();
    await once(socket, 'data');
    socket.write('lk');
    expect(await ended).toBe('milk');
    (await send(server, socket)).end('again');
    expect(String(await once(socket, 'data'))).toContain('again');
    await stopsCleanly();
  });

  test('a client that stops sending still gets the whole answer, if the server lets it', async () => {
    const { socket, response, ended } = await upload();
    response.socket.server.on('clientError', (_, line) => line.end());
    const body = 'x'.repeat(20_000_000);
    response.writeHead(503, { 'content-length': body.length }).end(body);
    const answer = received(socket.end());
    expect((await answer).split('\r\n\r\n')[1]).toHaveLength(body.length);
    expect(await ended).toBeInstanceOf(Error);
  });
});

test('a request that is only a stub, as on Lambda, still gets its timeout', async () => {
  const finish = gate();
  onTestFinished(finish.open);
  function work(scope) {
    scope.forget(() => finish.passed, { grace: 60_000 });
    return sleep(Infinity, scope);
  }
  const response = { writableEnded: false, req: { socket: {} } };
  expect(await failureOf(runRequest(response, work, { timeout: 10 }))).toMatchObject({
    code: 'TENURE_TIMEOUT',
  });
});
