import { startTimer, type Stop } from '../../time/timer.js';
import { Word } from '../wire/protocol.js';
import { OWN_CLOCK } from './clock.js';

const EVERY = 40;

/** Shows the caller that this thread responds, for as long as `work` takes. */
export function beatDuring<T>(words: Int32Array, work: () => Promise<T>): Promise<T> {
  let stop: Stop;
  const beat = (): void => {
    Atomics.add(words, Word.Heartbeat, 1);
    stop = startTimer(EVERY, beat, OWN_CLOCK);
  };
  beat();
  return work().finally(() => stop());
}
