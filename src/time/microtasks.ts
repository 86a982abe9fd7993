import { captureContext } from './context.js';

const resolved = Promise.resolve();

// Taken at load, before a test can fake it.
const nextTick = (globalThis as { process?: { nextTick?: (callback: () => void) => void } }).process
  ?.nextTick;

function nextTurn(callback: () => void): void {
  if (nextTick) return nextTick(callback);
  // A bare `vm` context has neither, and may have no timers to wait for either.
  if (typeof MessageChannel !== 'function') return void globalThis.setTimeout?.(callback);
  const { port1, port2 } = new MessageChannel();
  port1.addEventListener('message', () => {
    port1.close();
    callback();
  });
  port1.start();
  port2.postMessage(undefined);
}

/** Runs `callback` once every promise job that needs no I/O or timer has run. Sets no timer. */
export function afterMicrotasks(callback: () => void): void {
  // A tick queued from inside a microtask waits for the whole microtask queue.
  void resolved.then(() => nextTurn(callback));
}

/** A wait that usually ends within a few microtasks, and needs a timer only if it does not. */
export interface Watched {
  /** Its index among the watched, or -1. */
  watchIndex: number;
  provedSlow(): void;
}

const watched: Watched[] = [];
let sweepIsDue = false;
// A sweep serves every wait, so what it sets up must keep no store of the first one alive.
const neutral = /* @__PURE__ */ captureContext();

/** Calls `provedSlow` after the microtasks, unless `unwatch` comes first. */
export function watch(wait: Watched): void {
  if (wait.watchIndex !== -1) return;
  wait.watchIndex = watched.push(wait) - 1;
  if (sweepIsDue) return;
  sweepIsDue = true;
  afterMicrotasks(sweepNeutrally);
}

export function unwatch(wait: Watched): void {
  if (wait.watchIndex === -1) return;
  const last = watched.pop() as Watched;
  if (last !== wait) watched[(last.watchIndex = wait.watchIndex)] = last;
  wait.watchIndex = -1;
}

function sweepNeutrally(): void {
  neutral(sweep);
}

function sweep(): void {
  sweepIsDue = false;
  const slow = watched.splice(0);
  for (const wait of slow) wait.watchIndex = -1;
  for (const wait of slow) wait.provedSlow();
}
