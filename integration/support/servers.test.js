import { Redis } from 'ioredis';
import pg from 'pg';
import { test } from 'tenure/vitest';
import { expect } from 'vitest';
import { postgres, redis } from './servers.js';

async function sql(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  return await client.query(text).finally(() => client.end());
}

async function command(url, ...args) {
  const client = new Redis(url, { retryStrategy: null }).on('error', () => {});
  return await client.call(...args).finally(() => client.disconnect());
}

test('PostgreSQL keeps its data across a restart', async ({ scope }) => {
  const { url, stop, start } = await scope.acquire(postgres);
  await sql(url, 'create table kept as select 1 as one');
  await stop();
  await expect(sql(url, 'select')).rejects.toThrow('ECONNREFUSED');
  await start();
  expect((await sql(url, 'select * from kept')).rows).toEqual([{ one: 1 }]);
});

test('Redis keeps its data across a restart', async ({ scope }) => {
  const { url, stop, start } = await scope.acquire(redis);
  await command(url, 'set', 'kept', 'one');
  await stop();
  await expect(command(url, 'ping')).rejects.toThrow('Connection is closed');
  await start();
  expect(await command(url, 'get', 'kept')).toBe('one');
});
