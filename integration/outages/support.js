import pg from 'pg';
import { vi } from 'vitest';

export const eventually = (check) => vi.waitUntil(check, { timeout: 30_000, interval: 10 });

export const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);

/** The first column of a query's rows, on a connection that no outage has touched. */
export async function column(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  const { rows } = await client.query({ text, rowMode: 'array' }).finally(() => client.end());
  return rows.map(([first]) => first);
}

/** Waits until the server has `count` queries in `pg_sleep`. */
export function untilAsleep(url, count) {
  const sleepers = "select pid from pg_stat_activity where wait_event = 'PgSleep'";
  return eventually(async () => (await column(url, sleepers)).length === count);
}
