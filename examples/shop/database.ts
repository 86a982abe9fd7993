import { Client, Pool, type PoolClient, type PoolConfig } from 'pg';
import { LazyMap, type Resource, type Scope } from 'tenure';

const SCHEMA = `
  create table if not exists tenants (name text primary key);
  create table if not exists stock (item text primary key, remaining int not null);
  create table if not exists orders (
    id serial primary key,
    tenant text not null references tenants,
    item text not null,
    quantity int not null
  );
  create table if not exists outbox (order_id int primary key references orders);
  create table if not exists payments (order_id int primary key references orders, receipt text);
  create table if not exists audit (entry text not null);
  insert into tenants values ('acme'), ('globex'), ('initech') on conflict do nothing;
  insert into stock values ('book', 1000000), ('lamp', 3) on conflict do nothing;
`;

export interface Database {
  pool: Pool;
  /** Calls `listener` with each order that is committed, as JSON, until `scope` closes. */
  onOrder(scope: Scope, listener: (order: string) => void): void;
}

export class UnknownTenant extends Error {
  readonly statusCode = 404;
}

export async function openDatabase(scope: Scope, url: string): Promise<Database> {
  const client = await scope.acquire(connection(url));
  await client.query('listen orders');
  return {
    pool: await scope.acquire(connectionPool({ connectionString: url })),
    onOrder(subscriber, listener) {
      const forward = ({ payload = '' }) => listener(payload);
      client.setMaxListeners(0).on('notification', forward);
      subscriber.defer(() => client.off('notification', forward));
    },
  };
}

/** One connection. If it is lost, its owner fails, and a service with `reopen` is opened again. */
function connection(url: string): Resource<Client> {
  return async function connect(scope) {
    const client = scope.adopt(new Client(url), (opened) => opened.end());
    client.on('error', (error) => scope.fail(error));
    // Neither call takes a signal, and a server may never answer.
    using _ = scope.onCancel(() => client.connection.stream.destroy(scope.signal.reason as Error));
    await client.connect();
    await client.query(SCHEMA);
    return client;
  };
}

function connectionPool(config: PoolConfig): Resource<Pool> {
  return function pool(scope) {
    // No signal can interrupt a query, so these bound the wait for one.
    const limits = { connectionTimeoutMillis: 4000, statement_timeout: 4000 };
    const opened = new Pool({ ...limits, ...config });
    // The pool replaces a broken connection, and whoever holds it hears from their next query.
    opened.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
    return scope.adopt(opened, () => opened.end());
  };
}

/** A small pool for each tenant, so that a busy one cannot starve the others. */
export function tenantPools(shared: Pool, url: string): LazyMap<string, Pool> {
  return new LazyMap(
    async function pools(scope, tenant: string) {
      const known = await shared.query('select from tenants where name = $1', [tenant]);
      if (known.rowCount === 0) throw new UnknownTenant('There is no such tenant.');
      return await scope.acquire(
        connectionPool({ connectionString: url, application_name: tenant, max: 5 }),
      );
    },
    { max: 10, idleTimeout: 60_000 },
  );
}

/**
 * A transaction for a request or a task. It commits if that ends well, and rolls back otherwise.
 * Work that a deadline can abandon, as in `Scope.run`, needs the one in docs/recipes.md instead.
 */
export function transaction(pool: Pool): Resource<PoolClient> {
  return async function begin(scope) {
    const client = scope.adopt(await pool.connect(), (held) => held.release());
    // First, so that a deadline which cuts `begin` short does not return an open transaction.
    scope.onExit(async ({ ok }) => {
      const { command } = await client.query(ok ? 'commit' : 'rollback');
      // After a failed statement, PostgreSQL answers a commit with ROLLBACK, and no error.
      if (ok && command !== 'COMMIT')
        throw new Error('A statement failed, so nothing was committed.');
    });
    await client.query('begin');
    return client;
  };
}
