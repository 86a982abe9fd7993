import { PGlite, type Transaction } from '@electric-sql/pglite';
import type { Resource } from 'tenure';

const SCHEMA = `
  create table if not exists orders (
    id serial primary key,
    item text not null,
    quantity int not null
  );
  create table if not exists outbox (order_id int primary key references orders);
  create table if not exists audit (entry text not null);
  create table if not exists stock (item text primary key, remaining int not null);
  insert into stock values ('book', 100000), ('lamp', 3) on conflict do nothing;
`;

/** PostgreSQL in `directory`, or in memory. */
export function database(directory?: string): Resource<PGlite> {
  return async (scope) => {
    const db = scope.use(await PGlite.create(directory));
    await db.exec(SCHEMA);
    return db;
  };
}

/**
 * A transaction that commits if its owner ends well, and rolls back otherwise. PGlite has one
 * connection, and only its callback form keeps other callers out meanwhile.
 */
export function transaction(db: PGlite): Resource<Transaction> {
  return (scope) =>
    new Promise((opened, failed) => {
      const finished = db.transaction(async (tx) => {
        const isOk = await new Promise<boolean>((decide) => {
          scope.onExit(({ ok }) => {
            decide(ok);
            return finished;
          });
          opened(tx);
        });
        if (!isOk) await tx.rollback();
      });
      finished.catch(failed);
    });
}
