/** @module-tag slow */

// A seeded mix of clients meets a drain at a random moment. SEEDS=100 runs more of them.

import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { get, KINDS, post, serve } from './support/servers.js';

const SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 4) }, (_, index) => index + 1);
const MOST_REQUESTS = 200;

function generator(seed) {
  let state = Math.imul(seed, 0x9e3779b9);
  return (below) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

/** The path of a request says how to answer it. */
async function answer(request, response) {
  const [, , wait, size, style] = request.url.split('/').map(Number);
  await buffer(request);
  const body = Buffer.alloc(size, 'x');
  const head = { 'Content-Length': size, 'X-Path': request.url };
  if (style === 0) response.writeHead(200, head).write(body.subarray(0, 1));
  if (wait > 0) await delay(wait);
  if (style === 0) response.end(body.subarray(1));
  else response.writeHead(200, head).end(body);
}

/** Yields each head, once its whole body has come. */
async function* responsesOn(socket, isSlow) {
  let [rest, head, left] = ['', undefined, 0];
  for await (const chunk of socket) {
    if (isSlow) await delay(1);
    rest += chunk.toString('latin1');
    for (;;) {
      if (head === undefined) {
        const end = rest.indexOf('\r\n\r\n') + 4;
        if (end < 4) break;
        [head, rest] = [rest.slice(0, end), rest.slice(end)];
        left = Number(/Content-Length: (\d+)/.exec(head)?.[1] ?? 0);
      }
      [rest, left] = [rest.slice(left), Math.max(0, left - rest.length)];
      if (left > 0) break;
      yield head;
      head = undefined;
    }
  }
}

/** Each client goes on until the server ends its connection, and notes what came back whole. */
async function http1Client(socket, habit, { random, nextPath, answered }) {
  const responses = responsesOn(socket, habit === 'slow reader');
  const next = async () => (await responses.next().catch(() => ({}))).value;
  socket.on('error', () => {});
  // Over TLS, Node itself cuts a pipeline whose queued responses fill a buffer (HPE_PAUSED).
  const usual = habit === 'pipelined' && socket.encrypted ? 2e3 : 2e4;
  const largest = habit === 'slow reader' ? 3e6 : usual;
  const ask = async () => {
    const path = nextPath(largest);
    if (habit === '100-continue') {
      socket.write(post(path, 4, 'Expect: 100-continue\r\n'));
      if (await next()) socket.write('body');
    } else if (habit === 'slow writer') {
      for (const piece of `${post(path, 4)}body`.match(/[^]{1,20}/g)) {
        socket.write(piece);
        await delay(random(15));
      }
    } else socket.write(get(path));
  };

  if (habit === 'pipelined') for (let ahead = 0; ahead < 3; ahead++) await ask();
  for (let count = 0; count < MOST_REQUESTS; count++) {
    await ask();
    const head = await next();
    if (!head) break;
    answered.push(/X-Path: (\S+)/.exec(head)[1]);
    if (head.includes('Connection: close')) break;
    if (habit === 'mostly idle') await delay(random(200));
  }
  socket.destroy();
}

async function http2Client(session, habit, { nextPath, answered }) {
  session.on('error', () => {});
  const lane = async () => {
    for (let count = 0; count < MOST_REQUESTS && !session.closed && !session.destroyed; count++) {
      const path = nextPath(habit === 'slow streams' ? 5e5 : 2e4);
      let size = 0;
      try {
        for await (const chunk of session.request({ ':path': path })) {
          size += chunk.length;
          if (habit === 'slow streams') await delay(1);
        }
      } catch {
        // Refused, or cut. The second shows as handled and not answered.
        return;
      }
      if (size === Number(path.split('/')[3])) answered.push(path);
    }
  };
  await Promise.all([lane(), lane(), lane()]);
  session.close();
}

const HTTP1 = [
  'keep-alive',
  'mostly idle',
  'pipelined',
  'slow reader',
  'slow writer',
  '100-continue',
];
const HTTP2 = ['streams', 'slow streams'];

describe.for(KINDS)('$kind', ({ create, dial, open }) => {
  test.for(SEEDS)('a request is handled only if it is answered in full (seed %i)', async (seed) => {
    const random = generator(seed);
    const [handled, answered] = [[], []];
    const { server, port, scope } = await serve(create());
    server.on('request', (request, response) => {
      handled.push(request.url);
      void answer(request, response);
    });
    if (random(2)) {
      server.on('checkContinue', (request, response) => {
        response.writeContinue();
        server.emit('request', request, response);
      });
    }

    const habits = [...(dial ? HTTP1 : []), ...(open ? HTTP2 : [])];
    const clients = [...habits, ...habits].map(async (habit, index) => {
      // Its own sequence, so that what a client does depends on the seed and not on the others.
      const own = generator(seed * 100 + index);
      let count = 0;
      const nextPath = (most) => `/${index}-${count++}/${own(30)}/${2 + own(most)}/${own(3)}`;
      const world = { random: own, nextPath, answered };
      await delay(own(60));
      if (!server.listening) return;
      if (HTTP2.includes(habit)) await http2Client(open(port), habit, world);
      else await http1Client(dial(port), habit, world);
    });
    await once(server, 'request');
    await delay(random(150));
    await scope.disposeAsync();
    await Promise.all(clients);
    expect(new Set(answered)).toEqual(new Set(handled));
  });
});
