import { once } from 'node:events';
import { Scope, sleep } from 'tenure';
import { test } from 'tenure/vitest';
import { expect } from 'vitest';
import { WebSocketServer } from 'ws';
import { collector, failureOf, gate, isPending } from '../../test/support/steer.js';
import { freePort, silentServer } from '../support/servers.js';
import { recipe, until } from './support.js';

const { feed } = await recipe('feed.ts');
const at = (port) => `ws://127.0.0.1:${port}`;

/** Opens a feed in a scope of its own, and gives the server's end of it. */
async function connect(scope, handle = async () => {}) {
  const server = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  scope.defer(() => new Promise((resolve) => server.close(resolve)));
  await once(server, 'listening');
  const accepted = once(server, 'connection');
  const { errors, onError } = collector();
  const owner = scope.use(new Scope({ onError }));
  await owner.acquire(feed(at(server.address().port), handle));
  const [peer, { socket }] = await accepted;
  scope.defer(() => peer.terminate());
  return { owner, peer, socket, errors };
}

test('a close says goodbye, and finishes the messages on their way', async ({ scope }) => {
  const [finish, handled] = [gate(), []];
  const { owner, peer, errors } = await connect(scope, async (own, text) => {
    await finish.passed;
    handled.push([text, own.signal.aborted]);
  });
  peer.send('last');
  const closing = owner.disposeAsync();
  expect((await once(peer, 'close'))[0]).toBe(1000);
  expect(await isPending(closing)).toBe(true);
  finish.open();
  await closing;
  expect([handled, errors]).toEqual([[['last', false]], []]);
});

test('a handler that fails is reported, and the feed goes on', async ({ scope }) => {
  const { owner, peer, errors } = await connect(scope, (_, text) => Promise.reject(text));
  peer.send('one');
  peer.send('two');
  await until(() => errors.length === 2);
  expect([errors, owner.signal.aborted]).toEqual([['one', 'two'], false]);
});

test.for([
  ['a lost connection', (socket) => socket.destroy(), 'The feed closed with code 1006.'],
  ['an error', (socket) => socket.write(Buffer.from([0x83, 0])), 'invalid opcode 3'],
])('%s cancels the owner, whose close throws it', async ([, harm, message], { scope }) => {
  const { owner, socket } = await connect(scope);
  harm(socket);
  await failureOf(sleep(Infinity, owner));
  await expect(owner.disposeAsync()).rejects.toThrow(message);
});

test('a peer that has gone quiet does not hold the close', async ({ scope }) => {
  const { owner, peer } = await connect(scope);
  peer.pause();
  const closing = Scope.run((own) => void own.use(owner), { closeTimeout: 10_000 });
  await expect(closing).resolves.toBeUndefined();
});

test('a refused connection fails the opening, and not its owner', async ({ scope }) => {
  const error = await failureOf(scope.acquire(feed(at(await freePort(scope)), () => {})));
  expect([error.code, scope.signal.aborted]).toEqual(['ECONNREFUSED', false]);
});

test('a cancelled handshake closes its socket, and is no failure', async ({ scope }) => {
  const { server, port } = await scope.acquire(silentServer);
  const owner = scope.child();
  const failure = failureOf(owner.acquire(feed(at(port), () => {})));
  const [socket] = await once(server, 'connection');
  await Promise.all([once(socket, 'end'), owner.disposeAsync()]);
  expect((await failure).name).toBe('AbortError');
});
