// Work that was given a grace is meant to finish. A process that stops without it has not stopped cleanly.

import type { Stop } from '../../time/timer.js';
import type { Lifetime } from '../tree/lifetime.js';

type Watcher = (task: Lifetime, error: unknown) => void;

const watchers = new Set<Watcher>();

export function watchLosses(watcher: Watcher): Stop {
  watchers.add(watcher);
  return () => void watchers.delete(watcher);
}

/** Says that a task has overrun its grace, or had one and failed with nobody to catch that. */
export function noteLoss(task: Lifetime, error: unknown): void {
  for (const watcher of watchers) watcher(task, error);
}
