// How a thread with no running event loop can see that another has ended.

import type { MessagePort } from 'node:worker_threads';

/** As an import it would load all of `fs/promises`. */
const fs = /* @__PURE__ */ process.getBuiltinModule('node:fs');

/**
 * Whether the twin of a port, whose messages have all been taken, is still open. Node closes it once
 * no more of its thread's JavaScript can run.
 */
export function isOpen(port: MessagePort, other: MessagePort): boolean {
  // A transfer refuses a closed port before it reads its value, and does not happen if that throws.
  const probe = {
    get value(): never {
      throw probe;
    },
  };
  try {
    other.postMessage(probe, [port]);
  } catch (error) {
    if (error === probe) return true;
    if ((error as Error).name !== 'DataCloneError') throw error;
  }
  return false;
}

/**
 * Opens a file and leaves it open. Node closes it last of all: after the thread's native work has
 * finished, and its native objects have let go of their locks. Gives 0 if that is not permitted.
 */
export function openMarker(): number {
  try {
    return fs.openSync(process.execPath, 'r');
  } catch {
    return 0;
  }
}

export function isMarkerOpen(descriptor: number): boolean {
  try {
    return descriptor !== 0 && fs.fstatSync(descriptor).ino === fs.statSync(process.execPath).ino;
  } catch {
    return false;
  }
}
