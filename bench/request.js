// The server's CPU time, user and system, for a hello-world request over keep-alive connections.
//
// Two processes with the same code can differ by more than the contestants do, and so can two
// seconds of one process. So all share a process, and take turns of a few milliseconds. A sample
// is the mean of many turns, which keeps the garbage collections in it.

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { interleave, median, printTable } from './measure.js';

const WARM_UP_SAMPLES = 5;
const SAMPLES = 21;
const TURNS = 20;
const CONNECTIONS = 32;
const REQUESTS_EACH = 8;
const REQUEST = Buffer.from('GET / HTTP/1.1\r\nHost: bench\r\n\r\n');

/** Sends requests one at a time. A response is small enough to arrive in one piece. */
function load(socket) {
  return new Promise((resolve, reject) => {
    let left = REQUESTS_EACH;
    socket.removeAllListeners('data').on('data', (data) => {
      if (!data.toString('latin1').endsWith('hello')) reject(new Error(`Got ${data}`));
      else if (--left > 0) socket.write(REQUEST);
      else resolve();
    });
    socket.write(REQUEST);
  });
}

const server = fork(new URL('request/server.js', import.meta.url), { execArgv: [] });
const [ports] = await once(server, 'message');

async function cpuTime() {
  server.send('');
  const [{ user, system }] = await once(server, 'message');
  return (user + system) / 1000;
}

const contestants = {};
for (const [name, port] of ports) {
  const sockets = Array.from({ length: CONNECTIONS }, () => connect(port, '127.0.0.1').unref());
  contestants[name] = async () => {
    const before = await cpuTime();
    await Promise.all(sockets.map(load));
    return ((await cpuTime()) - before) / CONNECTIONS / REQUESTS_EACH;
  };
}

await interleave(contestants, WARM_UP_SAMPLES * TURNS);
const samples = Object.fromEntries(ports.map(([name]) => [name, []]));
for (let count = 0; count < SAMPLES; count++) {
  for (const [name, turns] of Object.entries(await interleave(contestants, TURNS))) {
    samples[name].push(turns.reduce((sum, time) => sum + time) / TURNS);
  }
}
server.disconnect();

printTable('Server CPU for a request through listen and runRequest, with one acquire', samples);
console.log('\nThe cost over node:http, as the median of the samples side by side');
for (const [name, times] of Object.entries(samples).slice(1)) {
  const ratio = median(times.map((time, index) => time / samples['node:http'][index]));
  console.log(`  ${name.padEnd(34)}${((ratio - 1) * 100).toFixed(1).padStart(8)}%`);
}
