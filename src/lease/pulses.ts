// A lender can serve many requests of workerd, which drops what it has under way with the request
// that began that: see `DROPS_WORK`. Nothing says so, but for a timer that has stopped.

import { advise } from '../errors/console.js';
import { printablePath } from '../errors/text.js';
import {
  acquire,
  report,
  writeOff,
  type Client,
  type Ending,
  type Lifetime,
  type Request,
} from '../kernel/index.js';
import { toArray } from '../list.js';
import { onTicks } from '../time/ticks.js';
import { REAL_CLOCK, startTimer, type Stop } from '../time/timer.js';
import { leasesIn } from './lease.js';

/** A busy thread holds up the looks as it does the beats, so a live pulse beats between any two. */
const TICKS_PER_LOOK = 3;
const LONG_SILENCE = 1000;
const SOON = 20;

interface Beat {
  readonly number: number;
  /** When it was, or when a caller last missed the next. */
  at: number;
  isMissed?: true;
}

/** The work that one lender has under way. Each piece beats on a timer of the request that runs it. */
export class Pulses {
  #beats = 0;
  /** What to call if each is dropped, with its last beat. The stillest comes first. */
  readonly #lastBeats = new Map<() => void, Beat>();

  /** Looks for dropped work while a caller waits, so that it is dealt with in a request which needs it. */
  watch(): Stop | undefined {
    const [stillest] = this.#lastBeats;
    if (stillest) this.#glanceAt(...stillest);
    let ticks = 0;
    let beatsAtLastLook = this.#beats;
    return onTicks(() => {
      if (++ticks % TICKS_PER_LOOK !== 0) return;
      for (const [drop, { number }] of this.#lastBeats) {
        if (number > beatsAtLastLook) break;
        drop();
      }
      beatsAtLastLook = this.#beats;
    });
  }

  /** For callers who never wait until a look. One long silence may be a busy thread, so it takes two. */
  #glanceAt(drop: () => void, last: Beat): void {
    if (Date.now() - last.at < LONG_SILENCE) return;
    if (last.isMissed) {
      startTimer(SOON, () => this.#lastBeats.get(drop) === last && drop(), REAL_CLOCK);
    }
    last.at = Date.now();
    last.isMissed = true;
  }

  /** Has a waiter call `dropped` if the present request ends before the result is called. */
  follow(work: 'opening' | 'check' | 'release', value: Lifetime, dropped: () => void): Stop {
    const drop = (): void => {
      stop();
      const subject = `The ${work} of ${printablePath(value)}`;
      advise(subject, `${subject} was dropped: the request that began it had ended.`);
      dropped();
    };
    const beat = (): void => {
      this.#lastBeats.delete(drop);
      this.#lastBeats.set(drop, { number: ++this.#beats, at: Date.now() });
    };
    const stop = (): void => {
      stopBeating?.();
      this.#lastBeats.delete(drop);
    };
    // Work that was refused a timer must not pass for dropped.
    const stopBeating = onTicks(beat);
    if (stopBeating) beat();
    return stop;
  }

  /** Follows a close. If that is dropped, `closed` is called in place of its end. */
  release(value: Lifetime, closed: () => void): Stop {
    return this.follow('release', value, () => {
      discard(value);
      closed();
    });
  }

  /** Like `acquire`. If that is dropped, it is rolled back, and `again` is called in place of an answer. */
  open<T, S>(value: Lifetime, request: Request<T, S>, client: Client<T>, again: () => void): void {
    let isAnswered = false;
    let isDropped = false;
    const stop = this.follow('opening', value, () => {
      isDropped = true;
      toArray(value.members).forEach(discard);
      if (!isAnswered) again();
    });
    /** Whether the client is to hear of it. A function can outlast its answer. */
    const isWanted = (ending: Ending<T> | undefined, resource: Lifetime): boolean => {
      if (isAnswered && !value.members) stop();
      if (isDropped && ending?.status === 'failed') report(resource, ending.error);
      return !isDropped;
    };
    acquire(value, request, {
      answer(ending, resource) {
        isAnswered ||= !isDropped;
        if (isWanted(ending, resource)) client.answer(ending, resource);
      },
      gone(late, resource) {
        // It may have outlived the release of its value, which would keep this failure for ever.
        isDropped ||= !value.place && value.phase !== 'closed';
        if (isWanted(late, resource)) client.gone?.(late, resource);
      },
    });
  }
}

/** A close that was dropped would keep its leases for ever, and may have left their values in any state. */
function discard(lifetime: Lifetime): void {
  if (lifetime.isOpen) discardClosesIn(lifetime);
  const leases = lifetime.isOpen ? [] : leasesIn(lifetime);
  writeOff(lifetime);
  for (const lease of leases) {
    lease.of.taint?.();
    lease.run();
  }
}

/** The rollback of an opening would wait for these. */
function discardClosesIn(lifetime: Lifetime): void {
  for (const member of toArray(lifetime.members)) {
    if (member.isOpen) discardClosesIn(member);
    else discard(member);
  }
}
