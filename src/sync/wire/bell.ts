import { Inbox } from './protocol.js';

/** Taken at load, since the worker then wraps it to count the module's own waits. */
export const { waitAsync } = Atomics;

/** Milliseconds on a steady clock that fake timers leave alone. */
export function now(): number {
  return process.uptime() * 1000;
}

const LOOKS_PER_CLOCK_READ = 64;

/**
 * The low bits of a bell count the messages, so that one atomic write both sends and wakes. Only a
 * few are ever unread, and a carry into the other bits does no harm.
 */
export const COUNT_MASK = 0xffff;

/** Milliseconds. It outlasts the other thread's wake-up, or the two could never fall into step. */
const SPIN_FOR = 0.1;

/** Twice the most waits that go straight to sleep between two spins. */
const WORST_PENALTY = 2048;

/**
 * The waiting end of an inbox. A thread that sleeps takes tens of microseconds to wake, so it
 * spins first. That pays only while the other thread has a core and answers soon: each spin that
 * fails doubles the number of waits that go straight to sleep. One that succeeds shows that
 * each thread has a core, so it has the other spin again too.
 */
export class Bell {
  readonly #words: Int32Array;
  readonly #bell: number;
  readonly #sleepers: number;
  readonly #skips: number;
  readonly #outbox: number;
  #penalty = 0;

  /** @param outbox - The other thread's inbox. */
  constructor(words: Int32Array, inbox: number, outbox: number) {
    this.#words = words;
    this.#bell = inbox + Inbox.Bell;
    this.#sleepers = inbox + Inbox.Sleepers;
    this.#skips = inbox + Inbox.Skips;
    this.#outbox = outbox;
  }

  /** Wakes the other thread. A step of 1 counts a message. */
  ring(step = COUNT_MASK + 1): void {
    const [words, outbox] = [this.#words, this.#outbox];
    Atomics.add(words, outbox + Inbox.Bell, step);
    // A sleeper counts itself before it compares the bell, so one of the two sides sees the other.
    if (Atomics.load(words, outbox + Inbox.Sleepers) > 0)
      Atomics.notify(words, outbox + Inbox.Bell);
  }

  /** Read this before looking for news, and pass it to a wait: no ring in between is then missed. */
  get rings(): number {
    return Atomics.load(this.#words, this.#bell);
  }

  /** Blocks until a ring or for `ms`. Returning is only a hint that there may be news. */
  wait(rings: number, ms: number): void {
    const words = this.#words;
    // The two threads race for these words, but a lost write only costs a spin or a sleep.
    const skips = words[this.#skips] as number;
    if (skips > 0) {
      words[this.#skips] = skips - 1;
    } else if (this.#spin(rings)) {
      this.#penalty >>= 1;
      if (words[this.#outbox + Inbox.Skips] !== 0) words[this.#outbox + Inbox.Skips] = 0;
      return;
    } else {
      this.#penalty = Math.min(this.#penalty * 2 + 1, WORST_PENALTY);
      words[this.#skips] = this.#penalty >> 1;
    }
    Atomics.add(this.#words, this.#sleepers, 1);
    Atomics.wait(this.#words, this.#bell, rings, ms);
    Atomics.sub(this.#words, this.#sleepers, 1);
  }

  /** Resolves on a ring, and neither blocks nor keeps the event loop alive. */
  async rung(rings: number): Promise<void> {
    Atomics.add(this.#words, this.#sleepers, 1);
    await waitAsync(this.#words, this.#bell, rings).value;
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
