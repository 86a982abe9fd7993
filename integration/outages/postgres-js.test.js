// postgres.js answers an aborted signal with PostgreSQL's error 57014, which has no trace of the reason.

import { createServer, get } from 'node:http';
import connect from 'postgres';
import { Host, Scope, service } from 'tenure';
import { listen, runRequest } from 'tenure/node';
import { suiteFixture, test } from 'tenure/vitest';
import { describe, expect } from 'vitest';
import { ROOT, startScript } from '../../test/support/process.js';
import { collector, failureOf, gate, settle } from '../../test/support/steer.js';
import { postgres } from '../support/servers.js';
import { untilAsleep } from './support.js';

const isCancellation = (error) => error.code === '57014';

const database = suiteFixture(postgres);

async function client(scope, options) {
  const { url } = await database.get();
  return scope.adopt(connect(url, options), (sql) => sql.end({ timeout: 0 }));
}

/**
 * A query that the server already runs, since a cancel request that overtakes its query is lost.
 * `report` is work that ties it to a signal, and `answer` is its error.
 */
async function slowQuery(scope) {
  const sql = await client(scope);
  const query = sql`select pg_sleep(600)`.execute();
  const answer = failureOf(query);
  await untilAsleep((await database.get()).url, 1);
  return { report: async ({ signal }) => await query.signal(signal), answer };
}

/** Sends one request to a server that `own` opens. `failure` is what `runRequest` rejects with. */
async function request(own, work, options) {
  const [began, failure] = [gate(), gate()];
  const server = createServer((_, response) => {
    failure.open(failureOf(runRequest(response, work, options)).finally(() => response.end()));
    began.open();
  });
  await own(listen(server, { port: 0, host: '127.0.0.1' }));
  const { port } = server.address();
  const sent = get({ host: '127.0.0.1', port, agent: false }, (response) => response.resume());
  sent.on('error', () => {});
  await began.passed;
  return { hangUp: () => sent.destroy(), failure: failure.passed };
}

const OWNERS = {
  Scope(options) {
    const app = new Scope(options);
    return { own: (resource) => app.acquire(resource), close: () => app.disposeAsync() };
  },
  Host(options) {
    let host;
    function own(start) {
      host = new Host([service({ name: 'api', start })], options);
      return host.start();
    }
    return { own, close: () => host.stop() };
  },
};

describe.for(Object.keys(OWNERS))("a client's hang-up, beneath listen in a %s", (kind) => {
  async function hangUp(scope, options) {
    const { report, answer } = await slowQuery(scope);
    const { errors, onError } = collector();
    const { own, close } = OWNERS[kind]({ onError, ...options });
    scope.defer(close);
    const sent = await request(own, report);
    sent.hangUp();
    const error = await sent.failure;
    await close();
    expect((await answer).code).toBe('57014');
    return { code: error.code, errors };
  }

  test('with isCancellation, rejects with TENURE_CANCELLED', async ({ scope }) => {
    expect(await hangUp(scope, { isCancellation })).toEqual({
      code: 'TENURE_CANCELLED',
      errors: [],
    });
  });

  test("without it, rejects with the driver's error", async ({ scope }) => {
    expect(await hangUp(scope)).toEqual({ code: '57014', errors: [] });
  });
});

/** Each runs `work` with a `timeout`, beneath `options`, and gives its failure after the close. */
const WAYS = {
  async runRequest(work, timeout, options) {
    await using app = new Scope(options);
    const { failure } = await request((resource) => app.acquire(resource), work, { timeout });
    return await failure;
  },
  async spawn(work, timeout, options) {
    await using app = new Scope(options);
    return await failureOf(app.spawn(work, { timeout }));
  },
  async acquire(work, timeout, options) {
    await using app = new Scope(options);
    return await failureOf(app.acquire(work, { timeout }));
  },
  'Scope.run': (work, timeout, options) => failureOf(Scope.run(work, { timeout, ...options })),
};

describe.for(Object.keys(WAYS))('under %s', (way) => {
  async function overrun(scope, options) {
    const { report, answer } = await slowQuery(scope);
    const { errors, onError } = collector();
    const error = await WAYS[way](report, 20, { onError, ...options });
    // A deadline may answer its caller before the driver has answered the signal.
    expect((await answer).code).toBe('57014');
    await settle();
    return { error, errors };
  }

  test('with isCancellation, a deadline is TENURE_TIMEOUT and nothing is reported', async ({
    scope,
  }) => {
    const { error, errors } = await overrun(scope, { isCancellation });
    expect([error.code, errors]).toEqual(['TENURE_TIMEOUT', []]);
  });

  test("without it, the driver's answer to a deadline is reported", async ({ scope }) => {
    const { error, errors } = await overrun(scope);
    expect([error, errors]).toMatchObject([{ code: 'TENURE_TIMEOUT' }, [{ code: '57014' }]]);
  });

  test('with isCancellation, a statement_timeout is still a failure', async ({ scope }) => {
    const sql = await client(scope);
    const report = ({ signal }) =>
      sql.begin(async (transaction) => {
        await transaction`set local statement_timeout = 50`;
        await transaction`select pg_sleep(600)`.signal(signal);
      });
    expect(await WAYS[way](report, 60_000, { isCancellation })).toMatchObject({
      code: '57014',
      message: expect.stringContaining('statement timeout'),
    });
  });
});

test('with isCancellation, a statement_timeout in forgotten work is reported', async ({
  scope,
}) => {
  const sql = await client(scope);
  const { errors, onError } = collector();
  const app = scope.child({ onError, isCancellation });
  app.forget(({ signal }) =>
    sql`set statement_timeout = 50; select pg_sleep(600)`.simple().signal(signal),
  );
  await app.idle();
  expect(errors).toMatchObject([
    { code: '57014', message: expect.stringContaining('statement timeout') },
  ]);
});

describe("a SIGTERM during a query in a service's start", () => {
  async function terminate(options) {
    const { url } = await database.get();
    const source = `
      import postgres from 'postgres';
      import { Host, service } from 'tenure';
      import { runMain } from 'tenure/node';
      async function start(scope) {
        const sql = scope.adopt(postgres('${url}'), (opened) => opened.end());
        await sql\`select pg_sleep(600)\`.signal(scope.signal);
      }
      await runMain(new Host([service({ name: 'migrate', start })], ${options}));`;
    const { child, ended } = startScript(source, [], { cwd: `${ROOT}/integration` });
    await untilAsleep(url, 1);
    child.kill('SIGTERM');
    return await ended;
  }

  test('with isCancellation, exits with 0 and nothing on stderr', async () => {
    const options = "{ isCancellation: (error) => error.code === '57014' }";
    expect(await terminate(options)).toMatchObject({ code: 0, stderr: '' });
  });

  test("without it, exits with 1 and the driver's error", async () => {
    expect(await terminate('{}')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('canceling statement due to user request'),
    });
  });
});
