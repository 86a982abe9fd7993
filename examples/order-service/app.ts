import { backoff, every, service, type Health } from 'tenure';
import { listen } from 'tenure/node';
import { database } from './database.ts';
import { createApi } from './http.ts';
import { Orders } from './orders.ts';
import { sendOutbox, type Mailer } from './outbox.ts';

export interface Settings {
  port: number;
  directory?: string;
  health: () => Health;
}

/** The services, and what each needs. The order of starting and stopping follows from that. */
export function defineServices({ port, directory, health }: Settings) {
  const db = service({ name: 'db', start: database(directory) });

  const mailer = service<Mailer>({
    name: 'mailer',
    start: () => ({ confirm: async ({ id }) => console.log(`mail: order ${id} is confirmed`) }),
  });

  const orders = service({
    name: 'orders',
    needs: { db },
    start: (scope, needs) => new Orders(scope, needs.db),
  });

  const api = service({
    name: 'api',
    needs: { orders },
    start: (scope, needs) => {
      const server = createApi(needs.orders, health);
      return scope.acquire(listen(server, { port, host: '127.0.0.1' }));
    },
  });

  const outbox = service({
    name: 'outbox',
    needs: { db, mailer },
    restart: backoff({ attempts: 5, delay: 1000 }),
    run: (scope, needs) => every(1000, (tick) => sendOutbox(tick, needs.db, needs.mailer))(scope),
  });

  return { db, mailer, orders, api, outbox };
}
