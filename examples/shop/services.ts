import { backoff, every, service, type Service } from 'tenure';
import { listen } from 'tenure/node';
import { createApi } from './api.ts';
import { paymentQueue, queueNewOrders, takePayments } from './billing.ts';
import { openDatabase, tenantPools } from './database.ts';
import { openGateway } from './gateway.ts';
import { connectRedis } from './redis.ts';

export interface Settings {
  address: string;
  port: number;
  requestTimeout: number;
  databaseUrl: string;
  redisUrl: string;
  gatewayUrl: string;
}

const persistently = backoff({ attempts: Infinity, delay: 100, maxDelay: 2000, jitter: 0.5 });

/** The services, and what each needs. The order of starting, reopening and stopping follows. */
export function defineServices(settings: Settings): Service[] {
  const db = service({
    name: 'db',
    start: (scope) => openDatabase(scope, settings.databaseUrl),
    reopen: persistently,
  });

  const redis = service({
    name: 'redis',
    start: (scope) => connectRedis(scope, settings.redisUrl),
    reopen: persistently,
  });

  const gateway = service({
    name: 'gateway',
    start: (scope) => openGateway(scope, settings.gatewayUrl),
  });

  const tenants = service({
    name: 'tenants',
    needs: { db },
    start: (_, needs) => tenantPools(needs.db.pool, settings.databaseUrl),
  });

  // The API needs it, so it takes entries until the last request has ended, and then finishes them.
  const audit = service({
    name: 'audit',
    needs: { db },
    start: (scope, needs) => (entry: string) => {
      const write = () => needs.db.pool.query('insert into audit values ($1)', [entry]);
      scope.forget(write, { grace: 5000 });
    },
  });

  const api = service({
    name: 'api',
    needs: { db, tenants, audit },
    async start(scope, needs) {
      const { server } = await createApi(scope, needs, settings.requestTimeout);
      await scope.acquire(listen(server, { port: settings.port, host: settings.address }));
    },
  });

  const outbox = service({
    name: 'outbox',
    needs: { db, redis },
    start: (scope, needs) => paymentQueue(scope, needs.redis),
    run: (scope, needs, queue) =>
      every(100, () => queueNewOrders(needs.db.pool, queue), { grace: 5000 })(scope),
    restart: persistently,
  });

  const billing = service({
    name: 'billing',
    needs: { db, redis, gateway },
    run: (scope, needs) => takePayments(scope, needs),
    restart: persistently,
  });

  return [api, outbox, billing];
}
