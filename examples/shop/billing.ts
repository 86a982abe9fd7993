// An order leaves the outbox only once it is in the queue, and a job can run twice without harm.

import { Queue, Worker } from 'bullmq';
import type { Redis } from 'ioredis';
import type { Pool } from 'pg';
import type { Scope } from 'tenure';
import { transaction, type Database } from './database.ts';
import type { Gateway } from './gateway.ts';

interface Payment {
  orderId: number;
}

interface Needs {
  db: Database;
  redis: Redis;
  gateway: Gateway;
}

export function paymentQueue(scope: Scope, connection: Redis): Queue<Payment> {
  const backoff = { type: 'exponential', delay: 200 };
  const defaultJobOptions = { attempts: 10, backoff, removeOnComplete: 1000 };
  const queue = new Queue<Payment>('payments', { connection, defaultJobOptions });
  queue.on('error', (error) => scope.fail(error));
  return scope.adopt(queue, () => queue.close());
}

export async function queueNewOrders(pool: Pool, queue: Queue<Payment>): Promise<void> {
  const { rows } = await pool.query<{ id: number }>('select order_id as id from outbox limit 500');
  const ids = rows.map(({ id }) => id);
  if (ids.length === 0) return;
  await queue.addBulk(
    ids.map((orderId) => ({ name: 'pay', data: { orderId }, opts: { jobId: `order-${orderId}` } })),
  );
  await pool.query('delete from outbox where order_id = any($1)', [ids]);
}

/** Takes jobs until `scope` is cancelled. Those that have begun get to finish. */
export function takePayments(scope: Scope, needs: Needs): Promise<void> {
  const worker = new Worker<Payment>(
    'payments',
    ({ data }) => scope.spawn((job) => pay(job, data, needs), { name: 'pay', grace: 5000 }),
    // A worker that has lost Redis sleeps for `runRetryDelay`, and its close waits for that.
    { connection: needs.redis, autorun: false, concurrency: 10, runRetryDelay: 200 },
  );
  worker.on('error', (error) => scope.fail(error));
  scope.onCancel(() => worker.close());
  return worker.run();
}

async function pay(scope: Scope, { orderId }: Payment, { db, gateway }: Needs): Promise<void> {
  const receipt = await gateway.charge(scope, orderId);
  const tx = await scope.acquire(transaction(db.pool));
  await tx.query('insert into payments values ($1, $2) on conflict do nothing', [orderId, receipt]);
}
