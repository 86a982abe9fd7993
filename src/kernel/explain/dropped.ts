// Cancelling a task is no failure, but a close that drops work should not do so in silence.

import { notice, Ration } from '../../errors/console.js';
import { printablePath } from '../../errors/text.js';
import { outcomeOf } from '../close/outcome.js';
import { isClosing } from '../run/cancellation.js';
import type { Lifetime, Writing } from '../tree/lifetime.js';

const ration = /* @__PURE__ */ new Ration();

function wasDropped(task: Lifetime): boolean {
  if (task.expectsCancellation || !ration.allows(task.name)) return false;
  if (task.cancellation?.origin === task || !isClosing(task.parent as Lifetime)) return false;
  // One that a stuck close gave up on is named in the error of that close.
  if (outcomeOf(task)?.status === 'failed') return false;
  for (let above: Lifetime | undefined = task; above; above = above.owner) {
    if (above.settings.dropsWork) return false;
  }
  return true;
}

/**
 * Prints a notice if a close cut this task short.
 *
 * @param isNeeded - Whether that close needed it, so that work is lost only if it goes on to commit.
 */
export function noticeIfDropped(task: Lifetime, isNeeded = false): void {
  if (!wasDropped(task)) return;
  if (isNeeded) {
    let above = task.parent;
    while (above && !above.closing) above = above.parent;
    return above?.closing?.beforeCommit(() => noticeIfDropped(task));
  }
  ration.take(task.name);
  notice(
    `${printablePath(task)} was cancelled before it had finished. Give it a grace to let it ` +
      'finish, or grace: 0 if this is meant.',
  );
}

/** Says that no work is lost if this task is cancelled. */
export function expectCancellation(task: Writing<'expectsCancellation'>): void {
  task.expectsCancellation = true;
}
