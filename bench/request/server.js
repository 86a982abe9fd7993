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

async function greetUnlessAborted(scope) {
  scope.signal.throwIfAborted();
  return await scope.acquire(greeting);
}

function withTenure(work) {
  const server = createServer((_, response) => {
    void runRequest(response, work).then((text) => response.end(text));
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

/** What any handler pays for being asynchronous. */
async function greetWithFinally() {
  try {
    return await Promise.resolve('hello');
  } finally {
    release();
  }
}

/**
 * What one writes in place of `runRequest`. The work gets the controller, since Node makes a signal
 * only when it is first read. No stop waits for this work, and its cleanups learn no outcome.
 */
async function runByHand(response, work) {
  const controller = new AbortController();
  response.on('close', () => {
    if (!response.writableEnded) controller.abort();
  });
  await using stack = new AsyncDisposableStack();
  return await work(stack, controller);
}

// The twin of `greeting`, so that neither contestant's calls are slowed by the other's types.
function greetingByHand(stack) {
  stack.defer(release);
  return 'hello';
}

async function greetByHand(stack) {
  return await Promise.resolve(greetingByHand(stack));
}

async function greetByHandUnlessAborted(stack, { signal }) {
  signal.throwIfAborted();
  return await Promise.resolve(greetingByHand(stack));
}

function byHand(work) {
  return bare((_, response) => {
    void runByHand(response, work).then((text) => response.end(text));
  });
}

const servers = {
  'node:http': await bare(hello),
  'node:http again, for the noise': await bare(hello),
  'node:http with await and finally': await bare((_, response) => {
    void greetWithFinally().then((text) => response.end(text));
  }),
  'By hand': await byHand(greetByHand),
  'By hand, signal read': await byHand(greetByHandUnlessAborted),
  Tenure: await new Scope().acquire(withTenure(greet)),
  'Tenure, signal read': await new Scope().acquire(withTenure(greetUnlessAborted)),
  'Tenure in a Host': await inHost(withTenure(greet)),
};

process.on('message', () => process.send(process.cpuUsage()));
process.on('disconnect', () => process.exit());
process.send(Object.entries(servers).map(([name, server]) => [name, server.address().port]));
