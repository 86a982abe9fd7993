import type { PGlite } from '@electric-sql/pglite';
import type { Order } from './orders.ts';

export interface Mailer {
  confirm(order: Order): Promise<void>;
}

/** Confirms each order at least once: it leaves the outbox only after its mail has gone. */
export async function sendOutbox(db: PGlite, mailer: Mailer, signal: AbortSignal): Promise<void> {
  const { rows } = await db.query<Order>(
    'select orders.* from outbox join orders on id = order_id order by id limit 100',
  );
  for (const order of rows) {
    signal.throwIfAborted();
    await mailer.confirm(order);
    await db.query('delete from outbox where order_id = $1', [order.id]);
  }
}
