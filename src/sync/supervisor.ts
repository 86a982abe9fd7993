// The thread that owns the worker. Only an owner with a running event loop hears of heap exhaustion
// or can time a termination, and the caller's loop is blocked.

import { Worker, workerData } from 'node:worker_threads';
import { startTimer } from '../time/timer.js';
import { ring } from './wire/bell.js';
import {
  claimStart,
  Word,
  type Exit,
  type Loaded,
  type Output,
  type SupervisorData,
  type Ultimatum,
} from './wire/protocol.js';

// An ES module, because Node runs no `--import` preload for a worker made from a script. It is kept
// short, since Node quotes it in errors.
const ENTRY = new URL(
  'data:text/javascript,' +
    'const r=process.getBuiltinModule;' +
    "r('vm').compileFunction(r('worker_threads').workerData.source,['require','importModule']," +
    "{filename:'tenure:worker'})(r,u=>import(u))",
);

/** A terminated thread that is blocked in native code lingers, but will run no more JavaScript. */
const TERMINATION_GRACE = 1000;

const { worker: data, port, env, execArgv, resourceLimits } = workerData as SupervisorData;
const words = new Int32Array(data.memory);
let error: Error | undefined;
let errorCode: string | undefined;
let wasTerminated = false;

function announce(exitCode: number): void {
  port.postMessage({ exitCode, wasTerminated, error, errorCode } satisfies Exit);
  Atomics.store(words, Word.Gone, 1);
  ring(words, Word.ToCaller);
  process.exit();
}

function record(thrown: unknown): void {
  const { code, message, stack } = Object(thrown) as Partial<NodeJS.ErrnoException>;
  error = new Error(String(message ?? thrown));
  if (typeof stack === 'string') error.stack = stack;
  errorCode = typeof code === 'string' ? code : undefined;
}

function terminateIfSilent(worker: Worker, { first, between, beats }: Ultimatum): void {
  startTimer(first, () => {
    const latest = Atomics.load(words, Word.Heartbeat);
    if (latest !== beats)
      return terminateIfSilent(worker, { first: between, between, beats: latest });
    wasTerminated = true;
    void worker.terminate();
    startTimer(TERMINATION_GRACE, () => announce(1));
  });
}

function start(): void {
  // Under Jest the caller's `process.env` is not the one that a thread inherits.
  for (const name of Object.keys(process.env)) if (!(name in env)) delete process.env[name];
  Object.assign(process.env, env);
  const worker = new Worker(ENTRY, {
    workerData: data,
    transferList: [data.port, data.outputPort],
    ...(execArgv && { execArgv }),
    resourceLimits,
    stdout: true,
    stderr: true,
  });
  worker.on('error', record).on('exit', announce);
  worker.on('message', (message: unknown) => {
    if (Object.keys(Object(message) as object)[0]?.startsWith('watch:'))
      port.postMessage({ watched: message as object } satisfies Loaded);
  });
  port.once('message', (ultimatum: Ultimatum) => terminateIfSilent(worker, ultimatum));
  // Only preloads write here. From then on the worker sends its output itself.
  for (const stream of ['stdout', 'stderr'] as const) {
    worker[stream].on('data', (chunk: Buffer) => {
      port.postMessage({ stream, chunk: new Uint8Array(chunk) } satisfies Output);
    });
  }
}

// The caller waits for this thread's word, so even its own failure has to be announced.
process.on('uncaughtException', (thrown) => {
  record(thrown);
  announce(1);
});
if (claimStart(words)) start();
