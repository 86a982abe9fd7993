import type { PGlite } from '@electric-sql/pglite';
import type { Scope } from 'tenure';
import { transaction } from './database.ts';

export interface Order {
  id: number;
  item: string;
  quantity: number;
}

export class OutOfStock extends Error {}

export class Orders {
  readonly #scope: Scope;
  readonly #db: PGlite;

  /** `scope` owns the work in flight, so closing it waits for every order and audit entry. */
  constructor(scope: Scope, db: PGlite) {
    this.#scope = scope;
    this.#db = db;
  }

  async place(item: string, quantity: number): Promise<Order> {
    const order = await this.#scope.spawn((scope) => this.#store(scope, item, quantity), {
      name: 'place',
    });
    // The customer does not wait for this. If it fails, the host's onError hears of it.
    this.#scope.forget(
      () => this.#db.query('insert into audit values ($1)', [`placed ${order.id}`]),
      {
        name: 'audit',
      },
    );
    return order;
  }

  async find(id: number): Promise<Order | undefined> {
    const { rows } = await this.#db.query<Order>('select * from orders where id = $1', [id]);
    return rows[0];
  }

  async #store(scope: Scope, item: string, quantity: number): Promise<Order> {
    const tx = await scope.acquire(transaction(this.#db));
    const inserted = await tx.query<Order>(
      'insert into orders (item, quantity) values ($1, $2) returning *',
      [item, quantity],
    );
    const order = inserted.rows[0] as Order;
    await tx.query('insert into outbox values ($1)', [order.id]);
    const taken = await tx.query(
      'update stock set remaining = remaining - $2 where item = $1 and remaining >= $2',
      [item, quantity],
    );
    // Throwing rolls back the two inserts.
    if (taken.affectedRows === 0) throw new OutOfStock(`Not enough of ${item} in stock.`);
    return order;
  }
}
