import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import pg from 'pg';
import { listen } from 'tenure/node';
import { expect, onTestFinished, vi } from 'vitest';
import { Sandbox } from '../../examples/shop/sandbox.ts';
import { startNode } from '../../test/support/process.js';
import { freePort, postgres, redis } from '../support/servers.js';

export const host = '127.0.0.1';
export const BOOKS = 1_000_000;

/** Polls until `check` stops throwing. The limit is only there to end a test that has failed. */
export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 20 });

/** Everything around the shop, new and empty. */
export async function surroundings(scope) {
  const [db, cache] = await Promise.all([scope.acquire(postgres), scope.acquire(redis)]);
  const gateway = new Sandbox();
  await scope.acquire(listen(gateway.server, { port: 0, host }));
  const [port, probePort] = [await freePort(scope), await freePort(scope)];
  const pool = scope.adopt(new pg.Pool({ connectionString: db.url }), (opened) => opened.end());
  pool.on('error', () => {});

  /** The first column of each row. */
  const column = async (sql) =>
    (await pool.query({ text: sql, rowMode: 'array' })).rows.map(([first]) => first);
  const readiness = () =>
    send({ port: probePort }).then(
      ({ status }) => status,
      ({ code }) => code,
    );
  const order = ({ tenant = 'acme', item = 'book', quantity = 1, ...options } = {}) =>
    send({ port, method: 'POST', path: `/${tenant}/orders`, ...options }, { item, quantity });

  function launch(env) {
    return startNode(['examples/shop/main.ts'], {
      env: {
        HOST: host,
        PORT: port,
        PROBE_PORT: probePort,
        DATABASE_URL: db.url,
        REDIS_URL: cache.url,
        GATEWAY_URL: `http://${host}:${gateway.server.address().port}`,
        REQUEST_TIMEOUT: 60_000,
        ...env,
      },
    });
  }

  async function start(env) {
    const shop = launch(env);
    await shop.printed(/api started/);
    await eventually(async () => expect(await readiness()).toBe(200));
    return { ...shop, stop: () => (shop.child.kill('SIGTERM'), shop.ended) };
  }

  /** Takes a lock, and gives a wait for a query to run into it, and its release. */
  async function lock(sql) {
    const client = await pool.connect();
    await client.query(`begin; ${sql}`);
    let released;
    const release = () => (released ??= client.query('rollback').then(() => client.release()));
    scope.defer(release);
    const waiting = "select pid from pg_stat_activity where wait_event_type = 'Lock'";
    const reached = () => eventually(async () => expect(await column(waiting)).not.toEqual([]));
    return { reached, release };
  }

  return { db, cache, gateway, port, column, readiness, order, launch, start, lock };
}

function send(options, body) {
  return new Promise((resolve, reject) => {
    const headers = { 'content-type': 'application/json' };
    const sent = request({ host, agent: false, headers, ...options }, (response) => {
      resolve(
        text(response).then((json) => ({ status: response.statusCode, ...JSON.parse(json) })),
      );
    });
    sent.on('error', reject).end(JSON.stringify(body));
  });
}

/** An agent with one connection, which it keeps. */
export function keptAlive() {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  return agent;
}
