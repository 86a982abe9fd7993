import { getEnvironmentData, setEnvironmentData, workerData } from 'node:worker_threads';
import { Channel } from '../wire/channel.js';
import { openMarker } from '../wire/end.js';
import { ANCESTRY_KEY, Word, type Ancestry, type WorkerData } from '../wire/protocol.js';
import { captureOutput } from './output.js';
import { Server } from './server.js';

const data = workerData as WorkerData;
const { depth } = getEnvironmentData(ANCESTRY_KEY) as Ancestry;
setEnvironmentData(ANCESTRY_KEY, { depth, isPreloading: false } satisfies Ancestry);
if (data.env) {
  for (const name of Object.keys(process.env)) delete process.env[name];
  Object.assign(process.env, data.env);
}

const channel = new Channel(data.memory, data.port, 'worker');
const server = new Server(channel, data);
captureOutput(channel, data.outputPort, () => server.isCallerWaiting);

openMarker(channel.words);
// Every exit ends here, whatever becomes of its listeners.
const reallyExit = Reflect.get(process, 'reallyExit') as (code: number) => never;
Reflect.set(process, 'reallyExit', (code: number) => {
  Atomics.store(channel.words, Word.ExitCode, code);
  Atomics.store(channel.words, Word.IsExiting, 1);
  channel.bell.ring();
  reallyExit.call(process, code);
});
process.on('beforeExit', () => server.loopIsEmpty());
process.on('uncaughtException', (error) => {
  // A module with a handler of its own has chosen to survive.
  if (process.listenerCount('uncaughtException') === 1) server.crash(error);
});
