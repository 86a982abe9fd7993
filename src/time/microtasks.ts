import { DROPS_WORK, nextTurn } from '../platform.js';
import { captureContext } from './context.js';

const resolved = Promise.resolve();

/** Runs `callback` once every promise job that needs no I/O or timer has run. No fake timer holds it up. */
export function afterMicrotasks(callback: () => void): void {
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
  // There, a sweep that is due may be another request's, or never come. To be early only costs timers.
  if (DROPS_WORK) return void resolved.then(sweep);
  if (sweepIsDue) return;
  sweepIsDue = true;
  afterMicrotasks(sweep);
}

export function unwatch(wait: Watched): void {
  if (wait.watchIndex === -1) return;
  const last = watched.pop() as Watched;
  if (last !== wait) watched[(last.watchIndex = wait.watchIndex)] = last;
  wait.watchIndex = -1;
}

function sweep(): void {
  sweepIsDue = false;
  if (watched.length > 0) neutral(tellSlow);
}

function tellSlow(): void {
  const slow = watched.splice(0);
  for (const wait of slow) wait.watchIndex = -1;
  for (const wait of slow) wait.provedSlow();
}
