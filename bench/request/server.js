// Every contestant, on a port of its own. It answers each message with the CPU time used so far.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { Host, Scope, service } from '../../dist/index.js';
import { listen, runRequest } from '../../dist/node.js';

const address = { port: 0, host: '127.0.0.1' };
const release = () => {};

function greeting(scope) {
  scope.defer(release);
  return 'hello';
}

async function greet(scope) {
  return await scope.acquire(greeting);
}

function withTenure() {
  const server = createServer((_, response) => {
    void runRequest(response, greet).then((text) => response.end(text));
  });
  return listen(server, address);
}

async function inHost(start) {
  const api = service({ name: 'api', start });
  const host = new Host([api]);
  await host.start();
  return await host.get(api);
}

async function bare(handler) {
  const server = createServer(handler);
  await once(server.listen(address), 'listening');
  return server;
}

const hello = (_, response) => response.end('hello');

/** The same work with no library: what any handler pays for being asynchronous. */
async function greetByHand() {
  try {
    return await Promise.resolve('hello');
  } finally {
    release();
  }
}

const servers = {
  'node:http': await bare(hello),
  'node:http again, for the noise': await bare(hello),
  'node:http with await and finally': await bare((_, response) => {
    void greetByHand().then((text) => response.end(text));
  }),
  Tenure: await new Scope().acquire(withTenure()),
  'Tenure in a Host': await inHost(withTenure()),
};

process.on('message', () => process.send(process.cpuUsage()));
process.on('disconnect', () => process.exit());
process.send(Object.entries(servers).map(([name, server]) => [name, server.address().port]));
