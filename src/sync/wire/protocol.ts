import type { MessagePort } from 'node:worker_threads';

/**
 * From the caller: type, id, parent, target, path, value. `parent` is the invocation of the callback
 * that made the request, or 0. The path is a count and then keys, which lead on from the target.
 */
export const enum Request {
  Load,
  Call,
  Construct,
  Acquire,
  Get,
  Set,
  Delete,
  /** Gives a {@link Presence}. */
  Has,
  Keys,
  /** Gives the primitives that some keys have in the object that a function was lent with. */
  Fields,
  HasInstance,
  /** Gives a handle to a {@link Cursor}. */
  Iterate,
  Release,
  /** Releases what is known to have finished, and so is answered at once. */
  Forget,
  /** Only type, id and value, which says whether the caller waits for the errors. */
  End,
  /** From here on the same, and the id is that of the callback's invocation. */
  CallbackReturned,
  CallbackThrew,
  /** As `CallbackThrew`, and the call fails with it whatever the module does. */
  CallbackMisused,
}

/** From the worker: type, id, value. */
export const enum Reply {
  Returned,
  Threw,
  /** It threw what the invocation with this number did, and the caller still has the original. */
  Rethrew,
  /**
   * Asks for a call of one of the request's callbacks, with three values: its id, `this` and the
   * arguments. Both sides number these invocations from 1, in the order of sending.
   */
  Callback,
  /** Nothing caught the value, and the worker is ending. */
  Crashed,
}

export type Path = readonly string[];

/** What errors call the thing at the end of a path. */
export function labelOf(path: Path): string {
  return path.length === 1 ? (path[0] as string) : path.join('.') || '(itself)';
}

export const enum Presence {
  Absent,
  Inherited,
  Hidden,
  Enumerable,
}

/** One loop over an iterable in the worker. */
export interface Cursor<Step> {
  next(value?: unknown): Step;
  /** Ends the loop early. Gives whether the iterator could be told so. */
  close(): unknown;
}

/** The target that stands for the module. Handles count up from it. */
export const MODULE = 0;

/** The callback that reads a property of its `this`. The ids of the others count up from it. */
export const READ_PROPERTY = 0;

/** The words of one direction. A short message shares the cache line of its bell. */
export const enum Inbox {
  /** How many waits of the receiver need a notification, which is dear next to a spin. */
  Sleepers,
  /** How many of its next waits are to go straight to sleep. */
  Skips,
  /** Changes whenever there may be something to look at. The only word that is waited on. */
  Bell = 32,
  /** The number of the message in the slot. */
  SlotNumber,
  Slot,
  Size = 32 * 1024,
}

/** Indexes of the shared 32-bit words. Those that different threads write are a cache line apart. */
export const enum Word {
  /** The request that the worker took up last. */
  Started,
  /** How many pieces of output the worker has sent, and the caller has printed. */
  Outputs = 32,
  Printed,
  /** When a worker that is releasing handles last responded, in whole milliseconds. */
  Heartbeat,
  /** Set by the worker as it exits, after the code. */
  IsExiting,
  ExitCode,
  /** A file descriptor that is open for as long as the worker's thread holds anything. */
  Marker,
  MarkerInode,
  /** Where each direction's {@link Inbox} begins. */
  ToWorker = 64,
  ToCaller = ToWorker + Inbox.Size,
  Count = ToCaller + Inbox.Size,
}

export interface Output {
  readonly stream: 'stdout' | 'stderr';
  readonly chunk: string | Uint8Array;
}

export interface WorkerData {
  readonly memory: SharedArrayBuffer;
  readonly port: MessagePort;
  readonly outputPort: MessagePort;
  readonly source: string;
  readonly url: string;
  /** Milliseconds allowed for each wait in releasing a handle. */
  readonly closeTimeout: number;
  /** The caller's environment, unless the worker has inherited it. */
  readonly env: NodeJS.ProcessEnv | undefined;
}

/** What a thread knows of the bridges above it, kept in its environment data. */
export interface Ancestry {
  readonly depth: number;
  /** Whether the nearest worker is still running the process's preloads. */
  readonly isPreloading: boolean;
}

export const ANCESTRY_KEY = 'tenure.bridge';
