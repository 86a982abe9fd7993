// The shop's export under the framework that FRAMEWORK names. The query string has the tenant, and
// the options of the request.

import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import pg from 'pg';
import { Host, service } from 'tenure';
import { listen, runMain, runRequest, streamRequest } from 'tenure/node';
import { exportOrders } from '../../examples/shop/export.ts';

const NDJSON = 'application/x-ndjson';
const NativeResponse = Response;

// It has one connection, so whatever an export leaves behind is met by the next user.
const pool = new pg.Pool({
  connectionString: process.env.DATABASE_URL,
  application_name: 'export',
  max: 1,
});
pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));

async function usage() {
  const { totalCount, idleCount } = pool;
  if (totalCount > idleCount) return { held: totalCount - idleCount };
  const cursors = await pool.query("select from pg_cursors where name <> ''");
  return { held: 0, cursors: cursors.rowCount };
}

const producer = ({ tenant }) =>
  function download(scope) {
    console.log('began');
    scope.onCancel(() => console.log('cancelled'));
    return exportOrders(scope, pool, tenant);
  };

const options = ({ timeout, grace }) => ({
  timeout: timeout ? Number(timeout) : undefined,
  grace: grace ? Number(grace) : undefined,
});

async function fastifyServer() {
  const { default: Fastify } = await import('fastify');
  const app = Fastify({ logger: { level: 'error', stream: process.stderr } });
  app.get('/export', ({ query }, reply) => {
    reply.type(NDJSON);
    return streamRequest(reply.raw, producer(query), options(query));
  });
  app.get('/unread', ({ query }, reply) => {
    streamRequest(reply.raw, producer(query));
    return reply.code(304).send();
  });
  app.get('/usage', () => usage());
  await app.ready();
  return app.server;
}

async function expressServer() {
  const { default: express } = await import('express');
  const app = express();
  app.get('/export', ({ query }, res, next) => {
    const body = streamRequest(res, producer(query), options(query));
    // `pipeline` would destroy the response on a failure that a status can still tell of.
    Readable.from(body).on('error', next).pipe(res.type(NDJSON));
  });
  app.get('/unread', ({ query }, res) => {
    streamRequest(res, producer(query));
    res.sendStatus(304);
  });
  app.get('/usage', (_, res) => usage().then((counts) => res.json(counts)));
  return createServer(app);
}

async function honoServer(settings) {
  const { createAdaptorServer } = await import('@hono/node-server');
  const { Hono } = await import('hono');
  const { stream } = await import('hono/streaming');
  const app = new Hono();
  app.get('/export', (c) => {
    const query = c.req.query();
    const body = streamRequest(c.env.outgoing, producer(query), options(query));
    return c.body(body, 200, { 'content-type': NDJSON });
  });
  app.get('/unread', (c) => {
    streamRequest(c.env.outgoing, producer(c.req.query()));
    return c.body(null, 304);
  });
  app.get('/usage', async (c) => c.json(await usage()));

  app.get('/written', (c) =>
    stream(c, (body) => {
      const query = c.req.query();
      async function write(scope) {
        for await (const lines of producer(query)(scope)) {
          await body.write(lines);
          // Hono's `write` never throws.
          scope.signal.throwIfAborted();
        }
      }
      return runRequest(c.env.outgoing, write, options(query));
    }),
  );

  const chunks = () => ReadableStream.from([Buffer.from('"hello"')]);
  const answers = {
    'c.body(stream)': (c) => c.body(chunks()),
    'stream(c)': (c) => stream(c, (body) => body.write('"hello"')),
    'new Response(stream)': () => new Response(chunks()),
    'new NativeResponse(stream)': () => new NativeResponse(chunks()),
    'c.json()': (c) => c.json('hello'),
    'c.text()': (c) => c.text('"hello"'),
    'new NativeResponse(text)': () => new NativeResponse('"hello"'),
  };
  app.get('/returned', (c) => runRequest(c.env.outgoing, () => answers[c.req.query('answer')](c)));

  // This is the server that `serve` makes, before it listens.
  return createAdaptorServer({ fetch: app.fetch, ...settings });
}

const SERVERS = {
  Fastify: fastifyServer,
  Express: expressServer,
  Hono: () => honoServer({}),
  'Hono with native globals': () => honoServer({ overrideGlobalObjects: false }),
};

const api = service({
  name: 'api',
  async start(scope) {
    scope.defer(() => pool.end());
    const server = await SERVERS[process.env.FRAMEWORK]();
    await scope.acquire(listen(server, { port: 0, host: '127.0.0.1' }));
    console.log(`port ${server.address().port}`);
  },
});

await runMain(new Host([api]));
