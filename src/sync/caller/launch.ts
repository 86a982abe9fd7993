import {
  getEnvironmentData,
  MessageChannel,
  setEnvironmentData,
  Worker,
  type MessagePort,
} from 'node:worker_threads';
import { DeadlockError } from '../../errors/classes.js';
import { shorten } from '../../errors/text.js';
import supervisorSource from '../supervisor.js?source';
import { allocateMemory, Channel } from '../wire/channel.js';
import {
  ANCESTRY_KEY,
  type Ancestry,
  type SupervisorData,
  type WorkerData,
} from '../wire/protocol.js';
import workerSource from '../worker/main.js?source';
import { flagsToSpellOut, startWithAccepted } from './flags.js';
import { closeTimeoutOf, type Launch } from './settings.js';

/** The caller's ends of a running worker and its supervisor. */
export interface Threads {
  readonly channel: Channel;
  readonly outputPort: MessagePort;
  readonly supervisorPort: MessagePort;
}

const MOST_NESTED = 8;

// Under an inherited `--input-type=module` this runs as an ES module, which has no `require`.
const SUPERVISOR = `{const require = process.getBuiltinModule;${supervisorSource}}`;

export function launchThreads(launch: Launch): Threads {
  const above = getEnvironmentData(ANCESTRY_KEY) as Ancestry | undefined;
  const depth = (above?.depth ?? 0) + 1;
  if (depth > MOST_NESTED) {
    throw new DeadlockError(
      `Loading ${shorten(launch.url)} starts workers without end. Call the bridge from another module than the one it loads.`,
    );
  }

  const [main, output, control] = [
    new MessageChannel(),
    new MessageChannel(),
    new MessageChannel(),
  ];
  const memory = allocateMemory();
  const flags = flagsToSpellOut(above?.isPreloading === true);
  const { NODE_OPTIONS: nodeOptions, ...withoutOptions } = process.env;
  const env = flags ? withoutOptions : { ...process.env };
  const worker: WorkerData = {
    source: workerSource,
    url: launch.url,
    memory,
    port: main.port2,
    outputPort: output.port2,
    closeTimeout: closeTimeoutOf(launch),
    nodeOptions,
  };

  const start = (settings?: string[]): Worker =>
    new Worker(SUPERVISOR, {
      eval: true,
      workerData: {
        worker,
        port: control.port2,
        env,
        execArgv: settings?.concat(...(flags?.preloads ?? [])),
        resourceLimits: launch.resourceLimits,
      } satisfies SupervisorData,
      transferList: [main.port2, output.port2, control.port2],
      // Given either, Node parses the options afresh and inherits none.
      ...(settings && { env, execArgv: settings }),
      stdout: true,
      stderr: true,
    });
  setEnvironmentData(ANCESTRY_KEY, { depth, isPreloading: true } satisfies Ancestry);
  try {
    const supervisor = flags ? startWithAccepted(flags.settings, start) : start();
    // It would only repeat the process's warnings, and a stream that has had data keeps that alive.
    supervisor.stdout.destroy();
    supervisor.stderr.destroy();
    supervisor
      // By the time this is heard, the call has timed out. It tells why.
      .on('error', (error) => console.error('[tenure] A bridge could not start:', error))
      .unref();
  } finally {
    setEnvironmentData(ANCESTRY_KEY, above);
  }

  const channel = new Channel(memory, main.port1, 'caller');
  return { channel, outputPort: output.port1, supervisorPort: control.port1 };
}
