// Work that was given a grace is meant to finish. A process that stops without it has not stopped cleanly.

import { errorsOf } from '../../errors/combine.js';
import type { Stop } from '../../time/timer.js';
import type { Failure } from '../failure/ending.js';
import type { Lifetime } from '../tree/lifetime.js';

interface Watcher {
  isStopping(): boolean;
  lost(task: Lifetime, error: unknown): void;
}

/** Each with the errors that such work has failed with during its stop. A caller may yet catch them. */
const watchers = new Map<Watcher, Map<unknown, Lifetime>>();

export function watchLosses(watcher: Watcher): Stop {
  watchers.set(watcher, new Map());
  return () => void watchers.delete(watcher);
}

/** Says that work has overrun its grace, or was refused in spite of it. */
export function noteLoss(task: Lifetime, error: unknown): void {
  for (const [watcher] of watchers) if (watcher.isStopping()) watcher.lost(task, error);
}

/** Says that work with a grace has failed. That is a loss if the error turns out to have no caller. */
export function noteFailure(task: Lifetime, failure: Failure): void {
  for (const [watcher, failed] of watchers) {
    if (watcher.isStopping()) for (const error of errorsOf(failure.error)) failed.set(error, task);
  }
}

/** Told of every error that has no caller. */
export function noteReport(reported: unknown): void {
  for (const [watcher, failed] of watchers) {
    for (const error of errorsOf(reported)) {
      const task = failed.get(error);
      if (task) watcher.lost(task, error);
    }
  }
}
