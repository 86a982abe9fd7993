// A job that holds a lock in Redis, while Redis is frozen: it keeps its connections and answers nothing.

import { once } from 'node:events';
import { Redis } from 'ioredis';
import pg from 'pg';
import { errorsOf, every, Scope } from 'tenure';
import { suiteFixture, test } from 'tenure/vitest';
import { expect } from 'vitest';
import { collector, failureOf, gate } from '../../test/support/steer.js';
import { postgres, redis } from '../support/servers.js';
import { column, eventually } from './support.js';

const RENEWAL_TIMED_OUT = {
  code: 'TENURE_TIMEOUT',
  message: 'bill/lock/loop/renew did not finish within 1500 ms.',
};

const database = suiteFixture(postgres);

/** Starts a job that takes the lock and writes, and freezes Redis beneath one of its renewals. */
async function freezeUnderJob(scope, { timeout, closeTimeout, unlocksAlways }) {
  const { url } = await database.get();
  await column(url, 'drop table if exists invoices');
  await column(url, 'create table invoices (id int)');
  const db = scope.adopt(new pg.Client(url), (opened) => opened.end());
  await db.connect();

  const store = new Redis((await scope.acquire(redis)).url);
  scope.defer(() => store.disconnect());
  const pid = Number(/^process_id:(\d+)/m.exec(await store.info('server'))[1]);
  const thaw = () => process.kill(pid, 'SIGCONT');
  scope.defer(thaw);

  const [frozen, finish] = [gate(), gate()];
  let renewals = 0;
  let hasWritten = false;
  async function renew() {
    if (hasWritten && ++renewals === 3) {
      process.kill(pid, 'SIGSTOP');
      frozen.open();
    }
    await store.pexpire('lock', 10_000);
  }
  async function lock(own) {
    await store.set('lock', 'mine', 'PX', 10_000, 'NX');
    // After a failure the lock is left to expire, since Redis may be why.
    own.onExit(({ ok }) => (ok || unlocksAlways) && store.del('lock'));
    void own.spawn(every(50, renew, { timeout }));
  }
  async function transaction(own) {
    await db.query('begin');
    own.onExit(({ ok }) => db.query(ok ? 'commit' : 'rollback'));
  }

  async function bill(own) {
    await own.acquire(lock);
    await own.acquire(transaction);
    await db.query('insert into invoices values (1)');
    hasWritten = true;
    // It returns even if it is cancelled, so it is Tenure that must refuse the commit.
    await Promise.race([finish.passed, once(own.signal, 'abort')]);
  }
  const { errors, onError } = collector();
  const job = Scope.run(bill, { name: 'bill', onError, closeTimeout });
  await Promise.race([frozen.passed, job]);

  const states = `select state from pg_stat_activity where pid = ${db.processID}`;
  return {
    job,
    errors,
    thaw,
    finish: finish.open,
    invoices: () => column(url, 'select id from invoices'),
    isInTransaction: async () => (await column(url, states))[0] !== 'idle',
  };
}

test('with a timeout on the renewal, the job rolls back during the freeze and says why', async ({
  scope,
}) => {
  const { job, errors, invoices, isInTransaction } = await freezeUnderJob(scope, { timeout: 1500 });
  expect(await failureOf(job)).toMatchObject(RENEWAL_TIMED_OUT);
  expect([await isInTransaction(), await invoices(), errors]).toEqual([false, [], []]);
});

test('if the unlock hangs too, closeTimeout ends the job, and its error tells of both', async ({
  scope,
}) => {
  const { job, invoices, isInTransaction } = await freezeUnderJob(scope, {
    timeout: 1500,
    closeTimeout: 1500,
    unlocksAlways: true,
  });
  expect(errorsOf(await failureOf(job))).toMatchObject([
    RENEWAL_TIMED_OUT,
    { code: 'TENURE_TIMEOUT', message: expect.stringMatching(/^bill\/lock\/cleanup did not/) },
  ]);
  expect([await isInTransaction(), await invoices()]).toEqual([false, []]);
});

test('without a timeout, the job commits while its renewal hangs', async ({ scope }) => {
  const { job, errors, thaw, finish, invoices } = await freezeUnderJob(scope, {});
  finish();
  await eventually(async () => (await invoices()).length === 1);
  thaw();
  await job;
  expect(errors).toEqual([]);
});
