import { once } from 'node:events';
import { createServer } from 'node:http';
import { AsyncLazy, sleep } from 'tenure';
import { listen } from 'tenure/node';
import { expect, test } from 'vitest';
import { runScript } from '../support/process.js';

test('a request that comes in while the factory runs just waits for the value', async () => {
  let response;
  await using lazy = new AsyncLazy(async (scope) => {
    const server = createServer(async (_, reply) => reply.end(await lazy.get()));
    await scope.acquire(listen(server, { port: 0, host: '127.0.0.1' }));
    response = fetch(`http://127.0.0.1:${server.address().port}`);
    await once(server, 'request');
    await sleep(40);
    return 'value';
  });
  await lazy.get();
  expect(await (await response).text()).toBe('value');
});

test('a cycle is reported even when nothing else keeps the process alive', async () => {
  const { stdout } = await runScript(`import { AsyncLazy } from 'tenure';
    const lazy = new AsyncLazy(() => lazy.get(), { timeout: Infinity });
    await lazy.get().catch((error) => console.log(error.code));`);
  expect(stdout).toBe('TENURE_DEADLOCK\n');
});
