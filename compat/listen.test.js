// The drain on Bun and Deno, whose HTTP servers are their own.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { buffer } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { identity, trust } from '../test/node/support/certificate.js';
import { ROOT, writeFiles } from '../test/support/process.js';

const SIZE = 20e6;

// It answers `/early` at once, and `/late` after its stop has begun.
const SERVER = `import http from 'node:http';
  import https from 'node:https';
  import { Host, service, sleep } from 'tenure';
  import { listen, runMain } from 'tenure/node';
  const [drainTimeout, closer, scheme] = process.argv.slice(2);
  const server = scheme === 'https' ? https.createServer(${JSON.stringify(identity)}) : http.createServer();
  const api = service({ name: 'api', async start(scope) {
    const stopping = new Promise((resolve) => scope.onCancel(resolve));
    server.on('request', async (request, response) => {
      console.log('asked');
      if (request.url === '/late') await stopping.then(() => sleep(200));
      response.end(Buffer.alloc(${SIZE}));
    });
    scope.onCancel(() => console.log('stopping'));
    if (closer === 'program') scope.onCancel(() => new Promise((resolve) => server.close(resolve)));
    await scope.acquire(listen(server, { port: 0, host: '127.0.0.1', drainTimeout: Number(drainTimeout) }));
    console.log(server.address().port);
  } });
  await runMain(new Host([api]));`;

describe.for([
  ['Bun', 'bun'],
  ['Deno', 'deno', 'run', '--allow-read', '--allow-env', '--allow-net=127.0.0.1', '--no-lock'],
])('%s', ([, program, ...args]) => {
  /** Asks for a path, stops the server, and gives a response that nobody has begun to read. */
  async function stopDuring(path, ...options) {
    writeFiles(ROOT, { 'build/server.mjs': SERVER });
    const child = spawn(
      join(ROOT, 'compat/node_modules/.bin', program),
      [...args, 'build/server.mjs', ...options],
      { cwd: ROOT, env: { ...process.env, NO_COLOR: '1', DENO_NO_UPDATE_CHECK: '1' } },
    );
    onTestFinished(() => void child.kill('SIGKILL'));
    const ended = Promise.all([once(child, 'close'), buffer(child.stderr)]).then(
      ([[code], stderr]) => ({ code, stderr: String(stderr) }),
    );
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    const { value: port } = await lines.next();
    const client = options.includes('https') ? https : http;
    const answered = once(client.get({ host: '127.0.0.1', port, path, ...trust }), 'response');
    await (path === '/late' ? lines.next() : answered);
    child.kill('SIGTERM');
    const [response] = await answered;
    return { response, ended, port };
  }

  test.for([
    ['/early', 'http', 'listen'],
    ['/late', 'http', 'listen'],
    ['/early', 'http', 'program'],
    ['/early', 'https', 'listen'],
    ['/late', 'https', 'program'],
  ])(
    'a slow client gets all of %s over %s, when %s closes the server',
    async ([path, scheme, closer]) => {
      const { response, ended } = await stopDuring(path, '8000', closer, scheme);
      // The client's slowness: longer than many sweeps of the drain.
      await setTimeout(1000);
      expect([(await buffer(response)).length, await ended]).toEqual([
        SIZE,
        { code: 0, stderr: '' },
      ]);
    },
  );

  test('no new request is taken meanwhile', async () => {
    const { response, ended, port } = await stopDuring('/early', '8000', 'listen');
    await setTimeout(1000);
    const [error] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'error');
    expect(error.code).toMatch(/ECONNRE(FUSED|SET)/);
    expect([(await buffer(response)).length, (await ended).code]).toEqual([SIZE, 0]);
  });

  test('one that never reads is cut at drainTimeout, and the exit says so', async () => {
    const { response, ended } = await stopDuring('/early', '300', 'listen');
    response.on('error', () => {});
    expect(await ended).toEqual({
      code: 1,
      stderr: expect.stringContaining('destroyed 1 connection still open after 300 ms'),
    });
  });
});
