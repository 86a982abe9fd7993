// The server's CPU time for a hello-world request, user and system, over keep-alive connections.
// Each contestant has several processes, since two runs of one program differ by a few percent.

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { interleave, median, printTable } from './measure.js';

const CONTESTANTS = {
  Tenure: 'tenure',
  'node:http': 'bare',
  'node:http, after a promise': 'async',
};
const PROCESSES = 4;
const ROUNDS = 25;
const CONNECTIONS = 32;
const REQUESTS_EACH = 100;
const WARM_UP_SAMPLES = 8;
const REQUEST = Buffer.from('GET / HTTP/1.1\r\nHost: bench\r\n\r\n');

/** Sends requests one at a time. A response is small enough to arrive in one piece. */
function load(socket) {
  return new Promise((resolve, reject) => {
    let left = REQUESTS_EACH;
    socket.removeAllListeners('data').on('data', (data) => {
      if (data.latin1Slice(data.length - 5) !== 'hello') reject(new Error(`Got ${data}`));
      else if (--left > 0) socket.write(REQUEST);
      else resolve();
    });
    socket.write(REQUEST);
  });
}

async function startServer(kind) {
  const child = fork(new URL('request/server.js', import.meta.url), [kind], { execArgv: [] });
  const [{ port, address }] = await once(child, 'message');
  const sockets = Array.from({ length: CONNECTIONS }, () => connect(port, address));
  async function cpuTime() {
    child.send('');
    const [{ user, system }] = await once(child, 'message');
    return (user + system) / 1000;
  }
  async function sample() {
    const before = await cpuTime();
    await Promise.all(sockets.map(load));
    return ((await cpuTime()) - before) / CONNECTIONS / REQUESTS_EACH;
  }
  function stop() {
    for (const socket of sockets) socket.destroy();
    child.disconnect();
  }
  return { sample, stop };
}

const samples = Object.fromEntries(Object.keys(CONTESTANTS).map((name) => [name, []]));
for (let count = 0; count < PROCESSES; count++) {
  const servers = [];
  const contestants = {};
  for (const [name, kind] of Object.entries(CONTESTANTS)) {
    servers.push(await startServer(kind));
    contestants[name] = servers.at(-1).sample;
  }
  await interleave(contestants, WARM_UP_SAMPLES);
  for (const [name, times] of Object.entries(await interleave(contestants, ROUNDS))) {
    samples[name].push(...times);
  }
  for (const server of servers) server.stop();
}

printTable('Server CPU for a request through listen and runRequest, with one acquire', samples);
for (const name of Object.keys(CONTESTANTS).slice(1)) {
  const ratio = median(samples.Tenure.map((time, round) => time / samples[name][round]));
  console.log(
    `  Round by round, Tenure costs ${((ratio - 1) * 100).toFixed(1)}% more than ${name}`,
  );
}
