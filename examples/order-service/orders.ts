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

  /** `scope` owns the audit entries, which outlive their orders. Its close lets them finish. */
  constructor(scope: Scope, db: PGlite) {
    this.#scope = scope;
    this.#db = db;
  }

  /** Places an order for a caller who has no scope. */
  place(item: string, quantity: number): Promise<Order> {
    const place = (scope: Scope) => this.placeIn(scope, item, quantity);
    return this.#scope.spawn(place, { grace: 5000 });
  }

  async find(id: number): Promise<Order | undefined> {
    const { rows } = await this.#db.query<Order>('select * from orders where id = $1', [id]);
    return rows[0];
  }

  /** Places an order, which is committed when `scope` ends well. */
  async placeIn(scope: Scope, item: string, quantity: number): Promise<Order> {
    // Cleanups run newest first, so this one follows the commit.
    scope.onExit(({ ok }) => ok && this.#audit(`placed ${order.id}`));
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

  /** The customer does not wait for this. If it fails, the host's onError hears of it. */
  #audit(entry: string): void {
    const audit = () => this.#db.query('insert into audit values ($1)', [entry]);
    this.#scope.forget(audit, { grace: 5000 });
  }
}
