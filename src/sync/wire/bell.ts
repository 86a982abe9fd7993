import { Inbox } from './protocol.js';

/** Milliseconds on a steady clock that fake timers leave alone. */
export function now(): number {
  return process.uptime() * 1000;
}

// Long enough to outlast the other thread's wake-up, or the two could never fall into step.
const SPIN_FOR = 0.1;
const LOOKS_PER_CLOCK_READ = 64;
const MOST_SKIPS = 1024;

/** Wakes whoever waits on the inbox that begins at word `inbox`. */
export function ring(words: Int32Array, inbox: number): void {
  Atomics.add(words, inbox + Inbox.Bell, 1);
  // A sleeper counts itself before it compares the bell, so one of the two sides sees the other.
  if (Atomics.load(words, inbox + Inbox.Sleepers) > 0) Atomics.notify(words, inbox + Inbox.Bell);
}

/**
 * The waiting end of an inbox. A thread that sleeps takes tens of microseconds to wake, so it
 * spins first. That pays only while the other thread has a core and answers soon: each spin that
 * fails doubles the number of waits that go straight to sleep.
 */
export class Bell {
  readonly #words: Int32Array;
  readonly #bell: number;
  readonly #sleepers: number;
  #skips = 0;
  #penalty = 0;

  constructor(words: Int32Array, inbox: number) {
    this.#words = words;
    this.#bell = inbox + Inbox.Bell;
    this.#sleepers = inbox + Inbox.Sleepers;
  }

  /**
   * Read this before looking for news, and pass it to a wait: no ring in between is then missed.
   */
  get rings(): number {
    return Atomics.load(this.#words, this.#bell);
  }

  /** Blocks until a ring or for `ms`. Returning is only a hint that there may be news. */
  wait(rings: number, ms: number): void {
    if (this.#skips > 0) {
      this.#skips--;
    } else if (this.#spin(rings)) {
      this.#penalty >>= 1;
      return;
    } else {
      this.#skips = this.#penalty = Math.min(this.#penalty * 2 + 1, MOST_SKIPS);
    }
    Atomics.add(this.#words, this.#sleepers, 1);
    Atomics.wait(this.#words, this.#bell, rings, ms);
    Atomics.sub(this.#words, this.#sleepers, 1);
  }

  /** Resolves on a ring, and neither blocks nor keeps the event loop alive. */
  async rung(rings: number): Promise<void> {
    Atomics.add(this.#words, this.#sleepers, 1);
    await Atomics.waitAsync(this.#words, this.#bell, rings).value;
    Atomics.sub(this.#words, this.#sleepers, 1);
  }

  #spin(rings: number): boolean {
    const until = now() + SPIN_FOR;
    do {
      for (let i = 0; i < LOOKS_PER_CLOCK_READ; i++) if (this.rings !== rings) return true;
    } while (now() < until);
    return false;
  }
}
