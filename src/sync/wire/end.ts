// How a thread with no running event loop can see that another has ended.

import type { MessagePort } from 'node:worker_threads';
import { Word } from './protocol.js';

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
 * finished, and its native objects have let go of their locks.
 */
export function openMarker(words: Int32Array): void {
  // Only with the first can a descriptor not be mistaken for that of a later worker.
  for (const path of ['/proc/thread-self/stat', process.execPath]) {
    try {
      const descriptor = fs.openSync(path, 'r');
      Atomics.store(words, Word.MarkerInode, fs.fstatSync(descriptor).ino);
      return void Atomics.store(words, Word.Marker, descriptor);
    } catch {
      // It does not exist here, or may not be read.
    }
  }
}

/** Returns whether the marker is open. One that is not is forgotten, since its number is free again. */
export function checkMarker(words: Int32Array): boolean {
  const descriptor = Atomics.load(words, Word.Marker);
  if (descriptor === 0) return false;
  try {
    if ((fs.fstatSync(descriptor).ino | 0) === words[Word.MarkerInode]) return true;
  } catch {
    // Nothing has that number.
  }
  Atomics.store(words, Word.Marker, 0);
  return false;
}
