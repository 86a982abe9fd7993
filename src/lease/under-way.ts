import { now } from '../platform.js';

const PATIENCE = 1000;

/**
 * The work under way that will each serve one waiter, with when it began: openings, checks or
 * releases. No more is begun for a waiter who has one.
 */
export class WorkUnderWay extends Map<object, number> {
  add(work: object): void {
    this.set(work, now());
  }

  /**
   * Stops counting on slow work that none of the `waiting` needs. It may hang, and would then keep
   * one newcomer after another from all the other values.
   */
  writeOff(waiting: number, waitTimeout: number): void {
    if (this.size <= waiting) return;
    // Well within the timeout, so that work which has outlasted one waiter gets no other.
    const patience = Math.min(PATIENCE, waitTimeout / 2);
    for (const [work, began] of this) {
      if (this.size <= waiting || now() - began < patience) return;
      this.delete(work);
    }
  }
}
