// Cancelling a task is no failure, but a close that drops work should not do so in silence.

import { isClosing, printablePath, outcomeOf, type Lifetime } from '../kernel/index.js';

const MOST_NOTICES = 8;

const noticed = new Set<string>();

function wasDropped(task: Lifetime): boolean {
  if (noticed.size >= MOST_NOTICES || noticed.has(task.name) || task.expectsCancellation)
    return false;
  if (task.cancellation?.origin === task || !isClosing(task.parent as Lifetime)) return false;
  // One that a stuck close gave up on is named in the error of that close.
  if (outcomeOf(task)?.status === 'failed') return false;
  for (let above: Lifetime | undefined = task; above; above = above.owner) {
    if (above.settings.dropsWork) return false;
  }
  return true;
}

/** Prints a notice if a close cut this task short. */
export function notice(task: Lifetime): void {
  if (!wasDropped(task)) return;
  noticed.add(task.name);
  console.error(
    `[tenure] ${printablePath(task)} was cancelled before it had finished. Give it a grace to let ` +
      'it finish, or grace: 0 if this is meant.',
  );
}

/** The same, but only if that close goes on to commit without the task. */
export function noticeIfCommitted(task: Lifetime): void {
  if (!wasDropped(task)) return;
  let above = task.parent;
  while (above && !above.closing) above = above.parent;
  above?.closing?.beforeCommit(() => notice(task));
}
