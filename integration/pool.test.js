import pg from 'pg';
import { errorsOf, Pool, Scope } from 'tenure';
import { test } from 'tenure/vitest';
import { expect } from 'vitest';
import { postgres } from './support/servers.js';

const FATES = [
  'commits',
  'cancelled',
  'commits',
  'terminated',
  'commits',
  'abandoned',
  'throws',
  'commits',
];

test('200 borrowers share 10 connections, and none meets the transaction of another', async ({
  scope,
}) => {
  const { url } = await scope.acquire(postgres);
  const connect = (options) => async (own) => {
    const client = own.adopt(new pg.Client(options), (opened) => opened.end());
    client.on('error', (error) => own.fail(error));
    await client.connect();
    return client;
  };
  const [admin, observer] = [await scope.acquire(connect(url)), await scope.acquire(connect(url))];
  await admin.query(`create role borrower login;
    create table marks (borrower int, step int);
    grant all on marks to borrower`);

  const reported = [];
  const pool = scope.use(
    new Pool(connect(url.replace('//postgres', '//borrower')), {
      max: 10,
      waitTimeout: 120_000,
      onError: (error) => reported.push(error),
    }),
  );
  const terminator = scope.use(new Pool(() => admin, { max: 1 }));

  // The first borrowers wait until the server has counted them all, so that the pool is seen full.
  const full = Promise.withResolvers();
  async function transaction(own) {
    const client = await pool.lease(own);
    await full.promise;
    own.onExit(({ ok }) => client.query(ok ? 'commit' : 'rollback'));
    return client;
  }

  const intrusions = [];
  async function work(own, id, fate, caller) {
    const client = await own.acquire(transaction);
    // A transaction that has written has an id.
    const { rows } = await client.query('select pg_current_xact_id_if_assigned() as open');
    if (rows[0].open !== null) intrusions.push(id);
    await client.query('begin');
    await client.query('insert into marks values ($1, 1)', [id]);
    if (fate === 'throws') throw new Error('changed my mind');
    if (fate === 'terminated') {
      await Scope.run(async (killer) => {
        await (
          await terminator.lease(killer)
        ).query('select pg_terminate_backend($1, 30000)', [client.processID]);
      });
    }
    const query = client.query('select pg_sleep(0.01)');
    if (fate === 'cancelled') caller.abort();
    await query;
    own.signal.throwIfAborted();
    await client.query('insert into marks values ($1, 2)', [id]);
  }

  /** A deadline releases the transaction while the function runs on, and opens another. */
  async function abandoned(id) {
    const [deadline, strayed] = [new AbortController(), Promise.withResolvers()];
    const opening = async (own) => {
      const client = await own.acquire(transaction);
      await client.query('begin');
      await client.query('insert into marks values ($1, 1)', [id]);
      deadline.abort();
      await strayed.promise;
      await client.query(`begin; insert into marks values (${id}, 3)`).catch(() => {});
    };
    await using owner = new Scope();
    await owner
      .acquire(opening, { signal: deadline.signal })
      .finally(() => setTimeout(() => strayed.resolve(), 20));
  }

  function borrow(_, id) {
    const [fate, caller] = [FATES[id % FATES.length], new AbortController()];
    if (fate === 'abandoned') return abandoned(id);
    return Scope.run((own) => work(own, id, fate, caller), { signal: caller.signal });
  }

  const counts = [];
  const backends = "select state from pg_stat_activity where usename = 'borrower'";
  const watching = scope.spawn(async ({ signal }) => {
    while (!signal.aborted) {
      counts.push((await observer.query(backends)).rowCount);
      if (counts.at(-1) >= 10) full.resolve();
    }
  });
  const results = await Promise.allSettled(Array.from({ length: 200 }, borrow));
  watching.cancel();
  await watching;

  const meant = [...results.keys()].filter((id) => FATES[id % FATES.length] === 'commits');
  const unexpected = results.flatMap(({ status, reason }, id) =>
    (status === 'fulfilled') === meant.includes(id) ? [] : [{ id, errors: errorsOf(reason) }],
  );
  expect([unexpected, intrusions, Math.max(...counts)]).toEqual([[], [], 10]);
  const marks = await observer.query({
    text: 'select * from marks order by 1, 2',
    rowMode: 'array',
  });
  expect(marks.rows).toEqual(
    meant.flatMap((id) => [
      [id, 1],
      [id, 2],
    ]),
  );
  expect((await observer.query(`${backends} and state <> 'idle'`)).rows).toEqual([]);
  expect(pool.stats).toMatchObject({ leased: 0, waiting: 0 });
  expect(reported.filter(({ message }) => !/terminat/i.test(message))).toEqual([]);
});
