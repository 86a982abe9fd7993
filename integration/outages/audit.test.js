// Forgotten writes, while PostgreSQL restarts beneath them.

import pg from 'pg';
import { backoff } from 'tenure';
import { suiteFixture, test } from 'tenure/vitest';
import { expect } from 'vitest';
import { postgres } from '../support/servers.js';
import { column, eventually, range, untilAsleep } from './support.js';

const CONNECTIONS = 10;
const [BEFORE, IN_FLIGHT, DURING, AFTER] = [0, 50, 100, 150].map((id) => range(id, id + 50));
const retry = backoff({ attempts: Infinity, delay: 50, maxDelay: 400, jitter: 0.5 });

const database = suiteFixture(postgres);

async function auditLog(scope, options) {
  const server = await database.get();
  const { url } = server;
  await server.start();
  await column(url, 'drop table if exists audit');
  await column(url, 'create table audit (id int primary key)');

  const reported = [];
  const onError = ({ code }, { name }) => reported.push({ id: Number(name), code });
  const app = scope.child({ name: 'app', onError });
  const pool = new pg.Pool({ connectionString: url, max: CONNECTIONS }).on('error', () => {});
  app.defer(() => pool.end());

  // The key would hide a write that was repeated after its success, so successes are listed too.
  const [succeeded, failed] = [[], []];
  function write(ids) {
    for (const id of ids) {
      const insert = async () => {
        try {
          await pool.query('insert into audit values ($1) on conflict do nothing', [id]);
          succeeded.push(id);
        } catch (error) {
          failed.push({ id, code: error.code });
          throw error;
        }
      };
      app.forget(insert, { name: `${id}`, ...options });
    }
  }

  return {
    app,
    server,
    write,
    failed,
    succeeded: () => ascending(succeeded),
    reported,
    rows: () => column(url, 'select id from audit order by id'),

    /** Waits until each of these writes fails. By default, past failures do not count. */
    untilFailed(ids, from = failed.length) {
      return eventually(() => {
        const seen = new Set(failed.slice(from).map(({ id }) => id));
        return ids.every((id) => seen.has(id));
      });
    },
  };
}

const ascending = (ids) => ids.toSorted((a, b) => a - b);

/** Makes each insert hang in the server, until the server has been restarted. */
async function stallInserts(url) {
  const [startedAt] = await column(url, 'select pg_postmaster_start_time()::text');
  await column(
    url,
    `create or replace function stall() returns trigger language plpgsql
      as 'begin perform pg_sleep(600); return new; end'`,
  );
  await column(
    url,
    `create trigger stall before insert on audit for each row
      when (pg_postmaster_start_time() = '${startedAt}') execute function stall()`,
  );
}

/** Writes before the stop, into it and after it, and leaves the server down. */
async function writeIntoOutage({ app, server, write, untilFailed }) {
  write(BEFORE);
  await app.idle();
  await stallInserts(server.url);
  write(IN_FLIGHT);
  await untilAsleep(server.url, CONNECTIONS);
  await server.stop();
  write(DURING);
  await untilFailed([...IN_FLIGHT, ...DURING], 0);
}

test('with retry, a restart loses none of 200 writes and repeats none that succeeded', async ({
  scope,
}) => {
  const log = await auditLog(scope, { retry, grace: 60_000 });
  await writeIntoOutage(log);
  await log.server.start();
  log.write(AFTER);
  await log.app.idle();

  expect(await log.rows()).toEqual(range(0, 200));
  expect(log.succeeded()).toEqual(range(0, 200));
  expect(log.reported).toEqual([]);
  expect(log.failed.map(({ code }) => code)).toEqual(
    expect.arrayContaining(['57P01', 'ECONNREFUSED']),
  );
});

test('without retry, the writes that meet the restart are lost, and each is reported', async ({
  scope,
}) => {
  const log = await auditLog(scope, { grace: 60_000 });
  await writeIntoOutage(log);
  await log.server.start();
  log.write(AFTER);
  await log.app.idle();

  expect(await log.rows()).toEqual([...BEFORE, ...AFTER]);
  expect(ascending(log.reported.map(({ id }) => id))).toEqual([...IN_FLIGHT, ...DURING]);
});

test('a close that begins while the database is down goes on trying, and loses no write', async ({
  scope,
}) => {
  const log = await auditLog(scope, { retry, grace: 60_000 });
  await writeIntoOutage(log);
  const closing = log.app.disposeAsync();
  await log.untilFailed([...IN_FLIGHT, ...DURING]);
  await log.server.start();
  await closing;

  expect(await log.rows()).toEqual(range(0, 150));
  expect(log.succeeded()).toEqual(range(0, 150));
  expect(log.reported).toEqual([]);
});

test('if the outage outlasts the grace, the close ends and each lost write says why', async ({
  scope,
}) => {
  const log = await auditLog(scope, { retry, grace: 200 });
  await log.server.stop();
  log.write(DURING);
  await log.untilFailed(DURING, 0);
  await log.app.disposeAsync();

  const reports = log.reported.map(({ id, code }) => `${id} ${code}`);
  expect(reports.toSorted()).toEqual(
    DURING.flatMap((id) => [`${id} ECONNREFUSED`, `${id} TENURE_TIMEOUT`]),
  );
});
