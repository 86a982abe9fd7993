import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { suiteFixture } from 'tenure/vitest';
import { vi } from 'vitest';
import { saveBlocks } from '../../test/support/pages.js';
import { postgres } from '../support/servers.js';

export const folder = saveBlocks('docs/recipes.md', 'integration/build/recipes');

// Nest's decorators are TypeScript's older kind.
const tsconfig = join(folder, 'tsconfig.json');
const compilerOptions = { experimentalDecorators: true };
writeFileSync(
  tsconfig,
  JSON.stringify({ ...JSON.parse(readFileSync(tsconfig, 'utf8')), compilerOptions }),
);

/** The module that the page's block of this name makes. */
export const recipe = (name) => import(join(folder, name));

/** Waits for something that only another process can tell. */
export const until = (check) => vi.waitUntil(check, { timeout: 30_000, interval: 10 });

/** Starts PostgreSQL for the file, and gives a resource for an empty `orders` table in it. */
export function ordersTable() {
  const running = suiteFixture(postgres);
  return async function orders(scope) {
    const server = await running.get();
    await server.start();
    async function connect(own) {
      const client = new pg.Client({ connectionString: server.url, application_name: 'test' });
      await own.adopt(client, () => client.end()).connect();
      return client;
    }
    async function rows(text) {
      await using own = scope.child();
      return (await (await own.acquire(connect)).query(text)).rows;
    }
    await rows(`drop table if exists orders;
      create table orders (item text unique deferrable initially deferred check (item <> 'bad'))`);
    const others = `from pg_stat_activity
      where backend_type = 'client backend' and application_name <> 'test'`;
    return {
      server,
      rows,
      items: async () => (await rows('select item from orders order by 1')).map(({ item }) => item),
      connections: async () => (await rows(`select pid ${others}`)).map(({ pid }) => pid),
      cutConnections: () => rows(`select pg_terminate_backend(pid, 10000) ${others}`),
      /** Holds every insert until `open()`. `reached()` waits for one to be held. */
      async lock() {
        const client = await scope.acquire(connect);
        await client.query('begin; lock orders in share mode');
        const held = `select ${others} and wait_event_type = 'Lock'`;
        return {
          reached: () => until(async () => (await rows(held)).length > 0),
          open: () => client.query('rollback'),
        };
      },
    };
  };
}
