// A stand-in for the payment gateway, to try the shop with and to test it against.

import { createServer } from 'node:http';
import { Host, service, sleep } from 'tenure';
import { listen, runMain } from 'tenure/node';

export class Sandbox {
  /** The orders that have been charged. */
  readonly charged = new Set<number>();
  /** The tokens that are good. Clear it to revoke them. */
  readonly tokens = new Set<string>();
  logins = 0;
  /** How many seconds a token is said to last. */
  expiresIn = 60;
  /** What a charge waits for before it is answered. */
  delay: () => Promise<void> = () => sleep(20);

  readonly server = createServer(({ url = '', headers }, response) => {
    if (url === '/tokens') {
      const value = `token-${++this.logins}`;
      this.tokens.add(value);
      response.end(JSON.stringify({ value, expiresIn: this.expiresIn }));
    } else if (this.tokens.has(headers.authorization?.replace('Bearer ', '') ?? '')) {
      const orderId = Number(url.replace('/charges/', ''));
      this.charged.add(orderId);
      void this.delay().then(() => response.end(JSON.stringify({ receipt: `paid-${orderId}` })));
    } else {
      response.writeHead(401).end();
    }
  });
}

if (import.meta.main) {
  const start = listen(new Sandbox().server, { port: 4000, host: '127.0.0.1' });
  await runMain(new Host([service({ name: 'sandbox', start })]));
}
