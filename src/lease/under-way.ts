const PATIENCE = 1000;

/**
 * The work under way that will each serve one waiter: openings, checks or releases. No more is
 * begun for a waiter who has one.
 */
export class WorkUnderWay {
  /** When each began, oldest first. */
  readonly #began = new Map<object, number>();
  readonly #patience: number;

  constructor(waitTimeout: number) {
    // Well within the timeout, so that work which has outlasted one waiter gets no other.
    this.#patience = Math.min(PATIENCE, waitTimeout / 2);
  }

  get size(): number {
    return this.#began.size;
  }

  add(work: object): void {
    this.#began.set(work, performance.now());
  }

  delete(work: object): void {
    this.#began.delete(work);
  }

  /**
   * Stops counting on slow work that none of the `waiting` needs. It may hang, and would then keep
   * one newcomer after another from all the other values.
   */
  writeOff(waiting: number): void {
    if (this.size <= waiting) return;
    for (const [work, began] of this.#began) {
      if (this.size <= waiting || performance.now() - began < this.#patience) return;
      this.#began.delete(work);
    }
  }
}
