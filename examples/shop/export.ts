import type { Pool } from 'pg';
import type { Scope } from 'tenure';
import { transaction } from './database.ts';
import type { Order } from './orders.ts';

/** A tenant's orders, as lines of JSON. Each batch is fetched when the reader is ready for it. */
export async function* exportOrders(
  scope: Scope,
  pool: Pool,
  tenant: string,
): AsyncGenerator<string> {
  const tx = await scope.acquire(transaction(pool));
  // While a slow reader keeps this at its `yield`, no query is there to hear of a lost connection.
  const fail = (error: Error) => scope.fail(error);
  tx.on('error', fail);
  scope.defer(() => tx.off('error', fail));

  // The cursor ends with the transaction.
  const query = 'select * from orders where tenant = $1 order by id';
  await tx.query(`declare export cursor for ${query}`, [tenant]);
  for (;;) {
    const { rows } = await tx.query<Order>('fetch 500 from export');
    if (rows.length === 0) return;
    yield rows.map((order) => `${JSON.stringify(order)}\n`).join('');
  }
}
