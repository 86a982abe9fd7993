import { createServer } from 'node:http';
import { Host, Scope } from 'tenure';
import { listen, runMain } from 'tenure/node';
import { defineServices } from './services.ts';

const { env } = process;
const address = env['HOST'] ?? '127.0.0.1';

const services = defineServices({
  address,
  port: Number(env['PORT'] ?? 3000),
  requestTimeout: Number(env['REQUEST_TIMEOUT'] ?? 2000),
  databaseUrl: env['DATABASE_URL'] ?? 'postgres://postgres@127.0.0.1:5432/postgres',
  redisUrl: env['REDIS_URL'] ?? 'redis://127.0.0.1:6379',
  gatewayUrl: env['GATEWAY_URL'] ?? 'http://127.0.0.1:4000',
});
const host = new Host(services, {
  name: 'shop',
  onEvent: ({ service, type }) => console.log(`${service} ${type}`),
});

// The probe is outside the host, so that it answers during the start, a reopening and the drain.
const probe = createServer((_, response) => {
  const health = host.health();
  response.writeHead(health.ready ? 200 : 503, { 'content-type': 'application/json' });
  response.end(JSON.stringify(health));
});

await Scope.run(async (scope) => {
  await scope.acquire(listen(probe, { port: Number(env['PROBE_PORT'] ?? 3001), host: address }));
  await runMain(host);
});
