import { clearInterval, setInterval } from 'node:timers';
import { Word } from '../wire/protocol.js';

const EVERY = 50;

/** Shows the other threads that this one responds, for as long as `work` takes. */
export function beatDuring<T>(words: Int32Array, work: () => Promise<T>): Promise<T> {
  const beat = (): void => void Atomics.add(words, Word.Heartbeat, 1);
  const timer = setInterval(beat, EVERY).unref();
  beat();
  return work().finally(() => clearInterval(timer));
}
