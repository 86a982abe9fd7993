import { startTimer, type Stop } from '../time/timer.js';
import { immediate, UNREF_CLOCK } from './clock.js';

/** A reader that has stopped for good must not keep the process. */
const FLUSH_WITHIN = 3000;

/** The listeners of every `runMain`, as against the program's own. */
const guards = new WeakSet<object>();

/**
 * Takes the errors of stdout and stderr. Once their reader has gone each write fails, and so would
 * the report of that failure, without end. `onBreak` gets those that the program does not listen for.
 */
export function guardStdio(onBreak: (error: Error) => void): Stop {
  const stops = [process.stdout, process.stderr].map((stream) => {
    let isBroken = false;
    const guard = (error: Error): void => {
      isBroken = true;
      if (stream.listeners('error').every((listener) => guards.has(listener))) onBreak(error);
    };
    guards.add(guard);
    stream.prependListener('error', guard);
    // A broken stream keeps its guard, or it would end the code that comes after.
    return () => {
      if (!isBroken) stream.off('error', guard);
    };
  });
  return () => stops.forEach((stop) => stop());
}

/** Waits until what has been written so far is out, or has failed. */
export async function flushStdio(): Promise<void> {
  await new Promise<void>((resolve) => whenFlushed(resolve));
  // The error of a write comes a moment after its callback.
  await immediate();
}

/** Calls back at once if nothing waits to be written. */
function whenFlushed(callback: () => void): void {
  const streams = [process.stdout, process.stderr].filter(
    (stream) => stream.writable && stream.writableLength > 0,
  );
  if (streams.length === 0) return callback();
  const stopTimer = startTimer(FLUSH_WITHIN, callback, UNREF_CLOCK);
  const flushes = streams.map((stream) => new Promise((resolve) => stream.write('', resolve)));
  void Promise.all(flushes).then(stopTimer).then(callback);
}

/** Makes the exit code a failure, unless the program has chosen one of its own. */
export function setFailureCode(code = 1): void {
  if (!Number(process.exitCode)) process.exitCode = code;
}

/** `process.exit()` alone drops whatever a pipe has not taken yet, which is the last message. */
export function exitFailing(): void {
  setFailureCode();
  whenFlushed(() => process.exit());
}
