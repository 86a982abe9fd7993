import { once } from 'node:events';
import { Redis } from 'ioredis';
import type { Scope } from 'tenure';

/** A connection that does not reconnect by itself: its loss fails the service, which is reopened. */
export async function connectRedis(scope: Scope, url: string): Promise<Redis> {
  const options = { retryStrategy: null, maxRetriesPerRequest: null, disconnectTimeout: 100 };
  const redis = scope.adopt(new Redis(url, options), (opened) => opened.disconnect());
  await once(redis, 'ready', scope);
  redis.on('error', (error) => scope.fail(error));
  redis.on('end', () => scope.signal.aborted || scope.fail(new Error('Redis has hung up.')));
  return redis;
}
