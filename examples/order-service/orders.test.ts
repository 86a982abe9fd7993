/** @module-tag slow */

import type { AddressInfo } from 'node:net';
import { Host } from 'tenure';
import { fixture, suiteFixture, test as base } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { defineServices } from './app.ts';
import { database } from './database.ts';
import { Orders, OutOfStock, type Order } from './orders.ts';

// Starting PostgreSQL takes seconds, so the whole file shares one.
const postgres = suiteFixture(database());

const test = base
  .extend({
    db: fixture(async (scope) => {
      const db = await postgres.get(scope);
      scope.defer(() => db.exec('truncate orders, outbox, audit restart identity'));
      return db;
    }),
    confirm: fixture(() => vi.fn(async (_order: Order) => {})),
  })
  .extend({
    shop: fixture((scope, { db, confirm }) => {
      const services = defineServices({ port: 0, health: () => host.health() });
      const onError = vi.fn();
      const host: Host = new Host([services.api, services.outbox], {
        overrides: [
          [services.db, () => db],
          [services.mailer, () => ({ confirm })],
        ],
        onError,
      });
      return { host: scope.use(host), onError, ...services };
    }),
  });

test('an order gets an audit entry, which the customer does not wait for', async ({
  scope,
  db,
}) => {
  const order = await new Orders(scope, db).place('book', 2);
  await scope.idle();
  expect((await db.query('select entry from audit')).rows).toEqual([
    { entry: `placed ${order.id}` },
  ]);
});

test('an order that is out of stock leaves nothing behind', async ({ scope, db }) => {
  await expect(new Orders(scope, db).place('lamp', 4)).rejects.toThrow(OutOfStock);
  expect((await db.query('select from orders union all select from outbox')).rows).toEqual([]);
});

test.for([
  ['{"item":"book","quantity":1}', 201],
  ['{"item":"x\'); drop table orders; --","quantity":1}', 409],
  ['{"item":"book","quantity":0.5}', 400],
  ['{"item":"\\u0000","quantity":1}', 400],
  ['not JSON', 400],
] as const)('the API answers %s with %d', async ([body, status], { shop }) => {
  await shop.host.start();
  const { port } = (await shop.host.get(shop.api)).address() as AddressInfo;
  const response = await fetch(`http://127.0.0.1:${port}/orders`, { method: 'POST', body });
  expect(response.status).toBe(status);
});

test('the outbox worker recovers from a mailer that is down', async ({ scope, shop, confirm }) => {
  vi.useFakeTimers();
  scope.defer(() => vi.useRealTimers());
  confirm.mockRejectedValueOnce(new Error('mail is down'));
  await shop.host.start();
  const order = await (await shop.host.get(shop.orders)).place('book', 1);

  await vi.advanceTimersByTimeAsync(1000);
  expect(shop.onError).toHaveBeenCalledOnce();
  expect(shop.host.health().services['outbox']?.state).toBe('restarting');
  await vi.advanceTimersByTimeAsync(2000);
  expect(confirm.mock.calls).toEqual([[order], [order]]);
});
