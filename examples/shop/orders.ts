import type { Pool } from 'pg';
import type { Scope } from 'tenure';
import { transaction } from './database.ts';

export interface Order {
  id: number;
  tenant: string;
  item: string;
  quantity: number;
}

export class OutOfStock extends Error {
  readonly statusCode = 409;
}

/** All of this is committed when `scope` ends well, and none of it otherwise. */
export async function placeOrder(
  scope: Scope,
  pool: Pool,
  wish: Omit<Order, 'id'>,
): Promise<Order> {
  const { tenant, item, quantity } = wish;
  const tx = await scope.acquire(transaction(pool));
  const inserted = await tx.query<Order>(
    'insert into orders (tenant, item, quantity) values ($1, $2, $3) returning *',
    [tenant, item, quantity],
  );
  const order = inserted.rows[0] as Order;
  await tx.query('insert into outbox values ($1)', [order.id]);
  await tx.query("select pg_notify('orders', $1)", [JSON.stringify(order)]);
  const taken = await tx.query(
    'update stock set remaining = remaining - $2 where item = $1 and remaining >= $2',
    [item, quantity],
  );
  if (taken.rowCount === 0) throw new OutOfStock(`Not enough of ${item} in stock.`);
  return order;
}
