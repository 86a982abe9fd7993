import type { PGlite } from '@electric-sql/pglite';
import type { Scope } from 'tenure';
import type { Order } from './orders.ts';

export interface Mailer {
  confirm(order: Order): Promise<void>;
}

/** Confirms each order at least once: it leaves the outbox only after its mail has gone. */
export async function sendOutbox(scope: Scope, db: PGlite, mailer: Mailer): Promise<void> {
  const { rows } = await db.query<Order>(
    'select orders.* from outbox join orders on id = order_id order by id limit 100',
  );
  async function send(_: Scope, order: Order): Promise<void> {
    await mailer.confirm(order);
    await db.query('delete from outbox where order_id = $1', [order.id]);
  }
  // A stop lets the mail that has begun finish, and leaves the rest for the next start.
  await scope.forEach(rows, send, { concurrency: 1, grace: 5000 });
}
