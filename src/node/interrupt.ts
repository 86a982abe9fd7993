import { giveUpOn, type Lifetime } from '../kernel/index.js';

/**
 * Gives up on work, unless a cleanup of it has run: that may have committed, and the answer must
 * agree with it. Returns whether it did.
 */
export function interrupt(work: Lifetime, reason: unknown): boolean {
  const isDecided = work.closing?.isCommitting ?? !work.isOpen;
  if (!isDecided) giveUpOn(work, reason);
  return !isDecided;
}
