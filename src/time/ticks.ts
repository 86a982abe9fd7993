import { ifPossible } from '../platform.js';
import { repeat, type Stop } from './timer.js';

const TICK = 100;

interface Ticker {
  readonly listeners: Set<() => void>;
  readonly stop: Stop;
  readonly startedAt: number;
}

/** Until the next microtask, all callers are in one request, and can share a timer. */
let shared: Ticker | undefined;

/** Calls `listener` ten times a second, in the present request. Gives nothing if no timer is to be had. */
export function onTicks(listener: () => void): Stop | undefined {
  // That microtask is lost if its request is aborted. The clock moves only between turns.
  if (shared?.startedAt !== Date.now()) shared = undefined;
  const ticker = (shared ??= ifPossible(startTicker));
  if (!ticker) return undefined;
  ticker.listeners.add(listener);
  return () => {
    if (!ticker.listeners.delete(listener) || ticker.listeners.size > 0) return;
    ticker.stop();
    if (shared === ticker) shared = undefined;
  };
}

function startTicker(): Ticker {
  const listeners = new Set<() => void>();
  const stop = repeat(TICK, () => listeners.forEach((listener) => listener()));
  void Promise.resolve().then(() => (shared = undefined));
  return { listeners, stop, startedAt: Date.now() };
}
