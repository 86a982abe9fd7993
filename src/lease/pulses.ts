// A lender can serve many requests of workerd, which drops an opening, a release or a wait with the
// request that began it: see `DROPS_WORK`. Nothing says so, but for a timer that has stopped.

import { CancelledError } from '../errors/classes.js';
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
import { ifPossible } from '../platform.js';
import { repeat, type Stop } from '../time/timer.js';

const BEAT_EVERY = 100;
/** Timers fire in their order however late they are, so a live pulse beats between any two looks. */
const LOOK_EVERY = 300;

interface Waiter {
  readonly isOver: boolean;
  fail(error: unknown): void;
}

/** What is under way in one lender, each with a timer in the request that runs it. */
export class Pulses {
  #beats = 0;
  /** What to call if each is dropped, with the number of its last beat. The stillest comes first. */
  readonly #lastBeats = new Map<() => void, number>();

  /** Whoever waits looks for what was dropped, so that is dealt with in a request which needs it. */
  wait(waiter: Waiter): void {
    const stopPulse = this.#add(() =>
      waiter.fail(new CancelledError('The request that began this wait has ended.')),
    );
    let beatsAtLastLook = this.#beats;
    const look = (): void => {
      if (waiter.isOver) return [stopPulse, stopLooking].forEach((stop) => stop?.());
      for (const [drop, beat] of this.#lastBeats) {
        if (beat > beatsAtLastLook) break;
        drop();
      }
      beatsAtLastLook = this.#beats;
    };
    const stopLooking = ifPossible(() => repeat(LOOK_EVERY, look));
  }

  /** Like `acquire`. If that is dropped, it is rolled back, and `again` is called in place of an answer. */
  open<T, S>(value: Lifetime, request: Request<T, S>, client: Client<T>, again: () => void): void {
    let isAnswered = false;
    let isDropped = false;
    const stop = this.#add(() => {
      isDropped = true;
      explain('opening', value);
      for (const opening of toArray(value.members)) writeOff(opening);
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
        if (isWanted(late, resource)) client.gone?.(late, resource);
      },
    });
  }

  /** Follows the release of a value. If that is dropped, `closed` is called in place of its end. */
  release(value: Lifetime, closed: () => void): Stop {
    return this.#add(() => {
      explain('release', value);
      writeOff(value);
      closed();
    });
  }

  #add(dropped: () => void): Stop {
    const drop = (): void => {
      stop();
      dropped();
    };
    const beat = (): void => {
      this.#lastBeats.delete(drop);
      this.#lastBeats.set(drop, ++this.#beats);
    };
    const stop = (): void => {
      stopBeating?.();
      this.#lastBeats.delete(drop);
    };
    // What was refused a timer must not pass for dropped.
    const stopBeating = ifPossible(() => repeat(BEAT_EVERY, beat));
    if (stopBeating) beat();
    return stop;
  }
}

function explain(work: 'opening' | 'release', value: Lifetime): void {
  const subject = `The ${work} of ${printablePath(value)}`;
  advise(
    subject,
    `${subject} was dropped with the request that began it. To let it finish, give waitUntil a ` +
      'promise that waits for it.',
  );
}
