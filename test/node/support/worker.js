// A cluster of one worker, whose primary does to it what the first argument says.

import cluster from 'node:cluster';
import { once } from 'node:events';
import { createServer, get } from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { Host, service, sleep } from 'tenure';
import { listen, runMain } from 'tenure/node';

const [action] = process.argv.slice(2);
const host = '127.0.0.1';

if (cluster.isPrimary) {
  const worker = cluster.fork();
  worker.on('exit', (code) => console.log('worker exited', code, worker.exitedAfterDisconnect));
  const [{ port }] = await once(worker, 'listening');
  if (action === 'leave aside') net.connect(port, host).on('error', () => {});
  // One response that has ended but is not yet sent, and one that ends only when the host stops.
  const responses = [];
  for (const path of ['die', 'leave early', 'leave aside'].includes(action)
    ? []
    : ['/large', '/stream']) {
    responses.push((await once(get({ host, port, path }), 'response'))[0]);
  }
  if (action === 'SIGTERM') worker.process.kill();
  else if (action === 'disconnect') worker.disconnect();
  else worker.send(action);
  // A primary that is busy answers late.
  if (action === 'leave early') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
  else if (action !== 'leave aside') await once(worker, 'message');
  if (action === 'die') process.exit();
  for (const response of responses) console.log('received', (await buffer(response)).length);
} else if (action === 'leave aside') {
  // A connection that holds no process, but keeps its server from closing.
  const aside = net.createServer((socket) => (socket.unref(), cluster.worker.disconnect()));
  const start = () => void aside.listen(0, host);
  await runMain(new Host([service({ name: 'aside', start })]), { forceAfter: 2000 });
} else {
  const api = service({
    name: 'api',
    async start(scope) {
      scope.onExit(async ({ ok }) => {
        await sleep(10);
        console.log('closed', ok);
      });
      const server = createServer(({ url }, response) => {
        if (url === '/large') return void response.end(Buffer.alloc(32e6));
        response.flushHeaders();
        scope.signal.addEventListener('abort', () => {
          response.end('bye');
          process.send('stopping');
        });
      });
      await scope.acquire(listen(server, { port: 0, host, drainTimeout: 9000 }));
    },
  });
  const app = new Host([api]);
  process.on('message', (message) => {
    if (message === 'crash') throw new Error('boom');
    if (message.startsWith('leave')) cluster.worker.disconnect();
    if (message === 'stop') void app.stop();
    if (message === 'die') process.send('ready');
  });
  await runMain(app);
}
