import type { AddressInfo } from 'node:net';
import { Host, type HostEvent } from 'tenure';
import { runMain } from 'tenure/node';
import { defineServices } from './app.ts';

const { api, outbox } = defineServices({
  port: Number(process.env['PORT'] ?? 3000),
  directory: process.env['DATA_DIR'] ?? '.orders',
  health: () => host.health(),
});

function log(event: HostEvent): void {
  const took = 'duration' in event ? ` in ${event.duration.toFixed(0)} ms` : '';
  console.log(`${event.service} ${event.type}${took}`);
  if (event.service === 'api' && event.type === 'started') void announce();
}

async function announce(): Promise<void> {
  const { port } = (await host.get(api)).address() as AddressInfo;
  console.log(`Try: curl http://127.0.0.1:${port}/orders -d '{"item":"book","quantity":1}'`);
}

const host: Host = new Host([api, outbox], { name: 'shop', onEvent: log });
await runMain(host);
