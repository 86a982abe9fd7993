import { fixture, suiteFixture, test as base } from 'tenure/vitest';
import { describe, expect } from 'vitest';
import { isPending } from '../../test/support/steer.js';
import { database, ORDERS, startServer } from './support.js';

const databaseUrl = suiteFixture(database);
const testUnder = (framework) =>
  base.extend({
    server: fixture(async (scope) => startServer(scope, await databaseUrl.get(), framework)),
  });

const HONOS = ['Hono', 'Hono with native globals'];
const COMPLETE = { status: 200, complete: true };
const BROKEN_OFF = { status: 200, complete: false };
const CLEAN = { code: 0, stderr: '' };
const ALL_IDS = Array.from({ length: ORDERS.small }, (_, index) => index + 1);

/** The options of the request, what sets the fault off, what stderr must say of it, and any exit code. */
const FAULTS = {
  SIGTERM: { query: { grace: 0 }, strike: (server) => server.terminate() },
  'SIGTERM and the end of its grace': {
    query: { grace: 50 },
    strike: (server) => server.terminate(),
    logged: /TimeoutError/,
    // Work that overruns its grace during a stop is lost.
    code: 1,
  },
  'a deadline': { query: { timeout: 1500 }, strike() {}, logged: /TimeoutError/ },
  'a lost database': {
    strike: (server) => server.disconnect(),
    logged: /terminating connection due to administrator command/,
  },
};
const faults = Object.keys(FAULTS);

/** An export whose client has read all that came, and whose next fetch waits at a gate. */
async function fastExport(server, path, query) {
  const gate = await server.shut('mid-body');
  const client = server.send(path, { tenant: 'small', ...query });
  const outcome = client.read();
  await Promise.all([gate.reached(), client.received(1500)]);
  return { gate, client, outcome };
}

/** An export that waits for a client that does not read. */
async function stalledExport(server, path, query) {
  const client = server.send(path, { tenant: 'large', ...query });
  await Promise.all([client.responded, server.stalled()]);
  return client;
}

async function expectRolledBack(server, fault) {
  const isStopping = fault.startsWith('SIGTERM');
  if (!isStopping) await server.released();
  const { code, stderr } = await (isStopping ? server.ended : server.stop());
  expect([code, await server.commits()]).toEqual([FAULTS[fault]?.code ?? 0, 0]);
  if (FAULTS[fault]?.logged) expect(stderr).toMatch(FAULTS[fault].logged);
}

async function breakFastExport(server, path, fault) {
  const { gate, outcome } = await fastExport(server, path, FAULTS[fault].query);
  await FAULTS[fault].strike(server);
  // With no grace, the work is cancelled and waited for. The others answer with the gate still shut.
  await (fault === 'SIGTERM' ? server.printed(/cancelled/) : outcome);
  await gate.open();
  return outcome;
}

describe.for(['Fastify', 'Express', ...HONOS])('streamRequest under %s', (framework) => {
  const test = testUnder(framework);

  test('sends every row, and commits before the body ends', async ({ server }) => {
    const commit = await server.shut('commit');
    const client = server.send('/export', { tenant: 'small' });
    const outcome = client.read();
    await Promise.all([commit.reached(), client.received(ORDERS.small)]);
    expect([await server.commits(), await isPending(outcome)]).toEqual([0, true]);
    await commit.open();
    expect([await outcome, await server.commits(), client.ids()]).toEqual([COMPLETE, 1, ALL_IDS]);
    await server.released();
    expect(await server.stop()).toMatchObject(CLEAN);
  });

  test('a commit that fails breaks off a body that has every row', async ({ server }) => {
    const commit = await server.shut('commit');
    const client = server.send('/export', { tenant: 'small' });
    const outcome = client.read();
    await Promise.all([commit.reached(), client.received(ORDERS.small)]);
    await server.disconnect();
    expect(await outcome).toEqual(BROKEN_OFF);
    await expectRolledBack(server, 'a lost database');
  });

  test.for(faults)('%s in mid-fetch breaks the body off', async (fault, { server }) => {
    expect(await breakFastExport(server, '/export', fault)).toEqual(BROKEN_OFF);
    await expectRolledBack(server, fault);
  });

  test.for(faults)(
    '%s releases the cursor while the client does not read, and breaks the body off',
    async (fault, { server }) => {
      const client = await stalledExport(server, '/export', FAULTS[fault].query);
      await FAULTS[fault].strike(server);
      await expectRolledBack(server, fault);
      expect(await client.read()).toEqual(BROKEN_OFF);
    },
  );

  test('a hang-up in mid-fetch releases the cursor and its connection', async ({ server }) => {
    const { gate, client } = await fastExport(server, '/export');
    client.hangUp();
    await server.printed(/cancelled/);
    await gate.open();
    await expectRolledBack(server, 'a hang-up');
  });

  test('a hang-up under backpressure releases the cursor and its connection', async ({
    server,
  }) => {
    (await stalledExport(server, '/export')).hangUp();
    await expectRolledBack(server, 'a hang-up');
  });

  test('a HEAD request, and a body that is never read, open nothing', async ({ server }) => {
    const query = { tenant: 'small' };
    expect(await server.send('/export', query, 'HEAD').read()).toEqual(COMPLETE);
    expect(await server.send('/unread', query).read()).toEqual({ status: 304, complete: true });
    await server.released();
    const result = await server.stop();
    expect(result).toMatchObject(CLEAN);
    expect(result.stdout).not.toMatch(/began/);
  });

  // Hono sends the headers without waiting for the first chunk.
  const isTooLate = HONOS.includes(framework);
  test.for(['a lost database', 'a deadline'])(
    `%s before the first byte gives ${isTooLate ? 'a broken connection' : 'an error status'}`,
    async (fault, { server }) => {
      const gate = await server.shut('first row');
      const client = server.send('/export', { tenant: 'small', ...FAULTS[fault].query });
      await gate.reached();
      await FAULTS[fault].strike(server);
      expect(await client.read()).toEqual(isTooLate ? BROKEN_OFF : { status: 500, complete: true });
      await gate.open();
      await expectRolledBack(server, fault);
    },
  );
});

describe.for(HONOS)('runRequest under %s', (framework) => {
  const test = testUnder(framework);

  test('in stream(), an export that meets no fault is complete', async ({ server }) => {
    const client = server.send('/written', { tenant: 'small' });
    expect(await client.read()).toEqual(COMPLETE);
    expect([await server.commits(), client.ids()]).toEqual([1, ALL_IDS]);
    expect(await server.stop()).toMatchObject(CLEAN);
  });

  test.for(faults)('in stream(), %s breaks off a fast client', async (fault, { server }) => {
    expect(await breakFastExport(server, '/written', fault)).toEqual(BROKEN_OFF);
    await expectRolledBack(server, fault);
  });

  test.for(faults)('in stream(), %s breaks off a slow client', async (fault, { server }) => {
    const client = await stalledExport(server, '/written', FAULTS[fault].query);
    await FAULTS[fault].strike(server);
    await server.printed(/cancelled/);
    expect(await client.read()).toEqual(BROKEN_OFF);
    await expectRolledBack(server, fault);
  });

  test('in stream(), a deadline releases the connection of a client that never reads', async ({
    server,
  }) => {
    await stalledExport(server, '/written', FAULTS['a deadline'].query);
    await expectRolledBack(server, 'a deadline');
  });

  async function stderrAfter(server, answers) {
    for (const answer of answers) {
      const client = server.send('/returned', { answer });
      expect([await client.read(), client.body]).toEqual([COMPLETE, '"hello"']);
    }
    return (await server.stop()).stderr;
  }

  test.for(['c.body(stream)', 'stream(c)', 'new Response(stream)', 'new NativeResponse(stream)'])(
    'work that returns %s gets a notice that names streamRequest',
    async (answer, { server }) => {
      expect(await stderrAfter(server, [answer])).toMatch(/returned a stream.*use streamRequest/);
    },
  );

  test('work that returns JSON or text gets no notice', async ({ server }) => {
    expect(await stderrAfter(server, ['c.json()', 'c.text()', 'new NativeResponse(text)'])).toBe(
      '',
    );
  });
});
