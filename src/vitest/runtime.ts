// What the adapter needs of vitest and finds in no public API. Each has a fallback.

import type { Clock } from '../time/timer.js';

interface VitestGlobals {
  __vitest_worker__?: { config?: { hookTimeout?: number } };
  [key: symbol]: Clock | undefined;
}

const globals = globalThis as VitestGlobals;
const timersAtLoad: Clock = { setTimeout, clearTimeout };

/** False in the main process, where global set-up runs. */
export function isInWorker(): boolean {
  return globals.__vitest_worker__ !== undefined;
}

export function hookTimeout(): number {
  return globals.__vitest_worker__?.config?.hookTimeout ?? 10_000;
}

/** The real timers. A set-up file can fake them before this module loads. */
export function realClock(): Clock {
  const keys = Object.getOwnPropertySymbols(globals);
  const key = keys.find(({ description }) => description === 'vitest:SAFE_TIMERS');
  return (key && globals[key]) ?? timersAtLoad;
}
