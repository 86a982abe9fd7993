import Fastify, { type FastifyInstance } from 'fastify';
import type { Pool } from 'pg';
import { CancelledError, TimeoutError, type LazyMap, type Scope } from 'tenure';
import { runRequest, streamRequest } from 'tenure/node';
import type { Database } from './database.ts';
import { exportOrders } from './export.ts';
import { placeOrder } from './orders.ts';
import { serveEvents, serveWebSockets } from './streams.ts';

interface Needs {
  db: Database;
  tenants: LazyMap<string, Pool>;
  audit(entry: string): void;
}

interface TenantRoute {
  Params: { tenant: string };
}

interface OrderRoute extends TenantRoute {
  Body: { item: string; quantity: number };
}

const NAME = { type: 'string', pattern: '^[\\w-]{1,60}$' };
const schema = {
  params: { type: 'object', properties: { tenant: NAME } },
  body: {
    type: 'object',
    required: ['item', 'quantity'],
    properties: { item: NAME, quantity: { type: 'integer', minimum: 1, maximum: 1000 } },
  },
};

export async function createApi(
  scope: Scope,
  needs: Needs,
  timeout: number,
): Promise<FastifyInstance> {
  const app = Fastify({ logger: { level: 'error', stream: process.stderr } });
  scope.defer(() => app.close());

  app.setErrorHandler((error, _, reply) => {
    if (!(error instanceof CancelledError || error instanceof TimeoutError)) throw error;
    return reply
      .code(503)
      .type('application/json')
      .send({ message: 'Nothing was done. Try again.' });
  });

  app.post<OrderRoute>('/:tenant/orders', { schema }, async ({ params, body }, reply) => {
    async function place(request: Scope) {
      const pool = await needs.tenants.lease(request, params.tenant);
      return await placeOrder(request, pool, { ...body, tenant: params.tenant });
    }
    const order = await runRequest(reply.raw, place, { timeout });
    needs.audit(`placed ${order.id}`);
    return reply.code(201).send(order);
  });

  app.get<TenantRoute>('/:tenant/orders.ndjson', ({ params }, reply) => {
    async function download(request: Scope) {
      const pool = await needs.tenants.lease(request, params.tenant);
      return exportOrders(request, pool, params.tenant);
    }
    reply.type('application/x-ndjson');
    // The timeout bounds how long a client can hold a connection of the pool.
    return streamRequest(reply.raw, download, { timeout: 60_000, grace: 2000 });
  });

  app.get('/events', (_, reply) => serveEvents(reply.hijack().raw, needs.db));
  serveWebSockets(scope, app.server, needs.db);

  await app.ready();
  return app;
}
