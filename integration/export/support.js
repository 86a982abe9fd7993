import { once } from 'node:events';
import { request } from 'node:http';
import { finished } from 'node:stream/promises';
import pg from 'pg';
import { expect, vi } from 'vitest';
import { startNode } from '../../test/support/process.js';
import { postgres } from '../support/servers.js';

/** The number of orders of each tenant. Those of `large` are more than any socket buffers. */
export const ORDERS = { small: 2000, large: 60_000 };

/** Advisory locks. An export of `small` waits for each, at the point that it is named after. */
const GATES = { 'first row': 1, 'mid-body': 2, commit: 3 };

// `orders` is a view, so that reading it can pass the gates, and leave a row to be committed.
const SCHEMA = `
  create table stored (id serial primary key, tenant text);
  insert into stored (tenant) select 'small' from generate_series(1, ${ORDERS.small});
  insert into stored (tenant) select 'large' from generate_series(1, ${ORDERS.large});
  create table commits (id int);

  create function pass_commit() returns trigger language plpgsql as $$ begin
    perform pg_advisory_xact_lock_shared(${GATES.commit});
    return null;
  end $$;
  create constraint trigger gate after insert on commits initially deferred
    for each row execute function pass_commit();
  create function mark(id int) returns void language sql as 'insert into commits values (id)';

  -- Were it volatile, or the rows sorted, it would run for all of them at the first fetch.
  create function item(id int) returns text stable language plpgsql as $$ begin
    if id = 1 then perform pg_advisory_xact_lock_shared(${GATES['first row']}); end if;
    if id = ${ORDERS.small - 1} then perform pg_advisory_xact_lock_shared(${GATES['mid-body']}); end if;
    if id in (1, ${ORDERS.small + 1}) then perform mark(id); end if;
    return repeat('x', case when id > ${ORDERS.small} then 1000 else 1 end);
  end $$;
  alter database postgres set enable_sort = off;
  alter database postgres set jit = off;
  create view orders as select id, tenant, item(id) from stored;
`;

const EXPORTS = "from pg_stat_activity where application_name = 'export'";

/** Polls until `check` stops throwing. The limit is only there to end a test that has failed. */
const eventually = (check) => vi.waitFor(check, { timeout: 20_000, interval: 20 });

export async function database(scope) {
  const { url } = await scope.acquire(postgres);
  await (await scope.acquire(connection(url))).query(SCHEMA);
  return url;
}

const connection = (url) => async (scope) => {
  const client = scope.adopt(new pg.Client(url), (opened) => opened.end());
  await client.connect();
  return client;
};

/** Starts server.js, and gives the means to steer and to watch it. */
export async function startServer(scope, url, framework) {
  const db = await scope.acquire(connection(url));
  const count = async (from) => (await db.query(`select ${from}`)).rowCount;
  const reach = (state) =>
    eventually(async () => expect(await count(`${EXPORTS} and ${state}`), state).toBe(1));
  const disconnect = () => db.query(`select pg_terminate_backend(pid, 10000) ${EXPORTS}`);
  await disconnect();
  await db.query('delete from commits');

  const { child, ended, printed } = startNode(['integration/export/server.js'], {
    env: { DATABASE_URL: url, FRAMEWORK: framework, NODE_ENV: 'production' },
  });
  const [, port] = await printed(/port (\d+)\n/);

  /** Sends a request. Nothing of the body is taken from the socket until `read` is called. */
  function send(path, query = {}, method = 'GET') {
    const target = `http://127.0.0.1:${port}${path}?${new URLSearchParams(query).toString()}`;
    const sent = request(target, { method, agent: false }).end();
    scope.defer(() => sent.destroy());
    const responded = once(sent, 'response').then(([response]) => response.on('error', () => {}));
    responded.catch(() => {});
    const client = {
      responded,
      body: '',
      hangUp: () => sent.destroy(),
      async read() {
        const response = await responded;
        response.setEncoding('utf8').on('data', (text) => (client.body += text));
        const complete = await finished(response).then(
          () => true,
          () => false,
        );
        return { status: response.statusCode, complete };
      },
      ids: () =>
        client.body
          .split('\n')
          .slice(0, -1)
          .map((line) => JSON.parse(line).id),
      received: (rows) => eventually(() => expect(client.ids()).toHaveLength(rows)),
    };
    return client;
  }

  async function usage() {
    const client = send('/usage');
    await client.read();
    return JSON.parse(client.body);
  }

  return {
    send,
    printed,
    ended,
    disconnect,
    commits: () => count('from commits'),
    terminate: () => child.kill('SIGTERM'),
    stop: () => (child.kill('SIGTERM'), ended),
    async shut(gate) {
      await db.query('select pg_advisory_lock($1)', [GATES[gate]]);
      return {
        reached: () => reach("wait_event = 'advisory'"),
        open: () => db.query('select pg_advisory_unlock($1)', [GATES[gate]]),
      };
    },
    /** Waits until the export has stopped fetching, which only backpressure makes it do. */
    stalled: () =>
      reach(`state = 'idle in transaction' and query like 'fetch%'
        and state_change < now() - interval '200 ms'`),
    /** Waits until the pool has its connection back, with no cursor and no transaction. */
    released: () =>
      eventually(async () => {
        expect(await usage()).toEqual({ held: 0, cursors: 0 });
        expect(await count(`${EXPORTS} and state <> 'idle'`)).toBe(0);
      }),
  };
}
