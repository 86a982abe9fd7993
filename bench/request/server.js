// One contestant, in a process of its own. It answers each message with the CPU time it has used.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { Scope } from '../../dist/index.js';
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

async function bare(handler) {
  const server = createServer(handler);
  await once(server.listen(address), 'listening');
  return server;
}

const SERVERS = {
  tenure: () =>
    new Scope().acquire(
      listen(
        createServer((_, response) => {
          void runRequest(response, greet).then((text) => response.end(text));
        }),
        address,
      ),
    ),
  bare: () => bare((_, response) => response.end('hello')),
  async: () =>
    bare((_, response) => void Promise.resolve('hello').then((text) => response.end(text))),
};

const server = await SERVERS[process.argv[2]]();
process.on('message', () => process.send(process.cpuUsage()));
process.on('disconnect', () => process.exit());
process.send(server.address());
