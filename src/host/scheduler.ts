interface Schedulable {
  readonly canStart: boolean;
  readonly canStop: boolean;
  start(): void;
  stop(): void;
}

/** Starts and stops whatever can be. It loops rather than recurses, since a chain can be long. */
export class Scheduler<Runner extends Schedulable> {
  readonly #queue: Runner[] = [];
  #next = 0;
  #isBusy = false;
  #isPutOff = false;
  readonly #rollingBack = new Set<Runner>();
  /** Those that could start if none were rolling back. */
  readonly #due: Runner[] = [];

  /** Looks at each runner, since it may now be able to start or to stop. */
  review(runners: Iterable<Runner>): void {
    for (const runner of runners) this.#queue.push(runner);
    if (this.#isBusy) return;
    this.#isBusy = true;
    while (this.#next < this.#queue.length && !this.#isPutOff) {
      const runner = this.#queue[this.#next++] as Runner;
      if (runner.canStop) runner.stop();
      else if (!runner.canStart) continue;
      else if (this.#rollingBack.size > 0) this.#due.push(runner);
      else runner.start();
    }
    if (!this.#isPutOff) this.#queue.length = this.#next = 0;
    this.#isBusy = false;
  }

  /** The same a moment later, for a caller who may be in the middle of a service's start or run. */
  reviewSoon(runners: Iterable<Runner>): void {
    this.#isPutOff = true;
    this.review(runners);
    void Promise.resolve().then(() => {
      this.#isPutOff = false;
      this.review([]);
    });
  }

  /** Holds back every start while a service rolls back a failed try, and its fate is unknown. */
  holdStartsFor(runner: Runner): void {
    this.#rollingBack.add(runner);
  }

  resumeStartsAfter(runner: Runner): void {
    if (this.#rollingBack.delete(runner)) this.review(this.#due.splice(0));
  }
}
