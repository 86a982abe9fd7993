import type { MessagePort, ResourceLimits } from 'node:worker_threads';

/** A message or a value, as a flat list of things that structured clone can carry. */
export type Tape = unknown[];

/** From the caller: `[type, id, parent, target, key, ...value]`. */
export const enum Request {
  Load,
  Call,
  Get,
  Set,
  Acquire,
  Release,
  /** The value says whether the caller waits for the errors. */
  End,
  /** From here on, `id` is that of the callback's invocation. */
  CallbackReturned,
  CallbackThrew,
  /** As `CallbackThrew`, and the call fails with it whatever the module does. */
  CallbackMisused,
}

/**
 * Where a request's value begins. `parent` is the invocation of the callback that made it, or 0.
 */
export const REQUEST_HEAD = 5;

/** From the worker: `[type, id, invocation, callback, ...value]`. */
export const enum Reply {
  Returned,
  Threw,
  /** It threw what `invocation` did, and the caller still has the original. */
  Rethrew,
  /** The property asked for is a function. */
  IsMethod,
  /** Asks for one of the request's callbacks to be called. Invocations count up from 1. */
  Callback,
  /** Nothing caught the value, and the worker is ending. */
  Crashed,
}

export const REPLY_HEAD = 4;

/** On either thread, the result of a `Get` for a property that is a function. */
export const METHOD = Symbol('method');

/** The target that stands for the module. Handles count up from it. */
export const MODULE = 0;

/**
 * Indexes of the shared 32-bit words. Those that different threads write are a cache line apart.
 */
export const enum Word {
  /** Where each direction's {@link Inbox} words begin. */
  ToWorker = 0,
  ToCaller = 32,
  /** The request that the worker took up last. */
  Started = 64,
  /** How many pieces of output the worker has sent, and the caller has printed. */
  Outputs = 80,
  Printed,
  /** Counts up while a worker that is releasing handles still responds. */
  Heartbeat,
  /** Set by the supervisor once no more of the worker's code can run. */
  Gone,
  /**
   * Set by whoever comes first: the supervisor as it starts, or the caller as it gives up on that.
   */
  Claim,
  Count = 96,
}

export const enum Inbox {
  /** Changes whenever there may be something to look at. The only word that is waited on. */
  Bell,
  /** How many messages the sender has sent, and how many it had received by then. */
  Sent,
  Acknowledged,
  /** The number of the message in the slot. */
  SlotNumber,
  /** How many waits of the receiver need a notification, which is dear next to a spin. */
  Sleepers = 16,
}

/** Returns whether this thread is the first to claim the start. */
export function claimStart(words: Int32Array): boolean {
  return Atomics.exchange(words, Word.Claim, 1) === 0;
}

export interface Output {
  readonly stream: 'stdout' | 'stderr';
  readonly chunk: string | Uint8Array;
}

/** How the worker ended, as its supervisor saw it. */
export interface Exit {
  readonly exitCode: number;
  readonly wasTerminated: boolean;
  /** What Node reported, if anything. Its code goes apart, since structured clone would drop it. */
  readonly error: Error | undefined;
  readonly errorCode: string | undefined;
}

/** Node's word to `--watch` of files that the worker has loaded. */
export interface Loaded {
  readonly watched: object;
}

export type News = Output | Loaded | Exit;

/** Asks the supervisor to terminate the worker unless it ends by itself. */
export interface Ultimatum {
  /** Milliseconds until its first heartbeat, and then between any two. */
  readonly first: number;
  readonly between: number;
  /** The count of heartbeats when it was given. */
  readonly beats: number;
}

export interface WorkerData {
  readonly source: string;
  readonly url: string;
  readonly memory: SharedArrayBuffer;
  readonly port: MessagePort;
  readonly outputPort: MessagePort;
  /** Milliseconds allowed for each wait in releasing a handle. */
  readonly closeTimeout: number;
  /** Withheld while the flags are spelt out, and put back for the module's child processes. */
  readonly nodeOptions: string | undefined;
}

export interface SupervisorData {
  readonly worker: WorkerData;
  /** Carries an {@link Ultimatum} in, and {@link News} out. */
  readonly port: MessagePort;
  readonly env: NodeJS.ProcessEnv;
  /** Absent if the worker inherits its flags. */
  readonly execArgv: string[] | undefined;
  readonly resourceLimits: ResourceLimits;
}

/** What a thread knows of the bridges above it, kept in its environment data. */
export interface Ancestry {
  readonly depth: number;
  /** Whether the nearest worker is still running the process's preloads. */
  readonly isPreloading: boolean;
}

export const ANCESTRY_KEY = 'tenure.bridge';
