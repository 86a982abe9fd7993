import { Agent, request } from 'node:http';
import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { startNode, tempFolder } from '../support/process.js';

test('the tour shows each pillar, and ends by itself', { tags: 'slow' }, async () => {
  const { code, stdout, stderr } = await startNode(['examples/tour/main.ts']).ended;
  expect([code, stderr]).toEqual([0, '']);
  const story = [
    /1\..*\n {3}starting PostgreSQL\n {3}all got the same one: true/,
    /committed\n {3}rolled back\n.*changed my mind\n.*\[ { text: 'kept' } \]/,
    /app\/audit failed: .*no_such_table/,
    /answer: 42 } \]\n {3}closed the database/,
    /survives the close[^]*'written during the close'/,
    /app \(scope, open\)\n├─ database \(lazy, ready\)/,
    /cancelled the report\n {3}flushed the cache\n {3}closed the database\n$/,
  ];
  for (const part of story) expect(stdout).toMatch(part);
});

test('the Effect host restarts on its schedule, and releases its layer', async () => {
  const { code, stdout } = await startNode(['examples/effect-host/main.ts']).ended;
  expect(code).toBe(0);
  expect(stdout).toMatch(
    /connected.*in 50 ms.*in 100 ms.*price is 42.*disconnected after a Success/s,
  );
});

async function startShop(directory) {
  const shop = startNode(['examples/order-service/main.ts'], {
    env: { PORT: '0', DATA_DIR: directory },
  });
  const [, port] = await shop.printed(/127\.0\.0\.1:(\d+)/);
  const send = (agent, path, body) =>
    new Promise((resolve, reject) => {
      const options = { host: '127.0.0.1', port, path, agent, method: body ? 'POST' : 'GET' };
      const sent = request(options, (response) => {
        resolve(json(response).then((answer) => ({ status: response.statusCode, answer })));
      });
      sent.on('error', reject);
      sent.end(JSON.stringify(body));
    });
  return { ...shop, send };
}

const HEAVY = { tags: 'slow', timeout: 120_000 };

test('under load, SIGTERM loses no request and no order', HEAVY, async () => {
  const directory = tempFolder();
  const shop = await startShop(directory);
  expect(await shop.send(undefined, '/ready')).toMatchObject({
    status: 200,
    answer: { ready: true },
  });

  const placed = [];
  async function client() {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    for (let sent = 0; sent < 200; sent++) {
      const result = await shop
        .send(agent, '/orders', { item: 'book', quantity: 1 })
        .catch((error) => error);
      if (result instanceof Error) return result.code;
      expect(result.status).toBe(201);
      if (placed.push(result.answer) === 320) shop.child.kill('SIGTERM');
    }
    return 'never refused';
  }
  // A refused connection carried no request. Any other error would be one that was lost.
  expect(await Promise.all(Array.from({ length: 32 }, client))).toEqual(
    Array(32).fill('ECONNREFUSED'),
  );
  const { code, stdout, stderr } = await shop.ended;
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(/api stopped.*orders stopped.*db stopped/s);
  expect(placed.length).toBeGreaterThan(320);

  const again = await startShop(directory);
  for (const order of placed)
    expect((await again.send(undefined, `/orders/${order.id}`)).answer).toEqual(order);
  expect((await again.send(undefined, `/orders/${placed.length + 1}`)).status).toBe(404);
  again.child.kill('SIGINT');
  expect((await again.ended).code).toBe(0);
});
