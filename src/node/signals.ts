import { constants } from 'node:os';
import { mismatch } from '../errors/checks.js';
import { startTimer, type Stop } from '../time/timer.js';
import { UNREF_CLOCK, uptime } from './clock.js';

/** Package runners pass on a Ctrl+C that the terminal has already sent to the whole group. */
const DUPLICATE_WITHIN = 1000;

/** Marks the listeners of every `runMain`, also in another copy of the package. */
const OURS = Symbol.for('tenure.signalListener');

/** Only some systems have these. One list must serve on all, so elsewhere they just never come. */
const NOT_EVERYWHERE = ['SIGBREAK', 'SIGINFO', 'SIGPWR', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'];

export function checkSignals(what: string, signals: unknown): void {
  if (!Array.isArray(signals)) throw mismatch(what, "an array such as ['SIGTERM']", signals);
  const known: unknown[] = [...Object.keys(constants.signals), ...NOT_EVERYWHERE];
  for (const [index, signal] of (signals as unknown[]).entries()) {
    if (known.includes(signal) && signal !== 'SIGKILL' && signal !== 'SIGSTOP') continue;
    throw mismatch(`${what}[${index}]`, 'the name of a signal that a process can catch', signal);
  }
}

/**
 * Calls `onFirst` at the first of these signals, and `onSecond` at any that is no mere duplicate of
 * it. Duplicates are still swallowed after the result has been called.
 */
export function watchSignals(
  chosen: readonly NodeJS.Signals[] | undefined,
  onFirst: (signal: NodeJS.Signals) => void,
  onSecond: (signal: string) => void,
): Stop {
  const signals = new Set(chosen ?? (['SIGINT', 'SIGTERM', 'SIGHUP'] as const));
  let firstAt: number | undefined;
  let isWatching = true;

  const listener = (signal: NodeJS.Signals): void => {
    if (!isWatching || (!chosen && signal === 'SIGHUP' && programTakes(signal))) return;
    if (firstAt === undefined) {
      firstAt = uptime();
      onFirst(signal);
    } else if (uptime() - firstAt > DUPLICATE_WITHIN) onSecond(signal);
  };
  Object.assign(listener, { [OURS]: true });
  const remove = (): void => {
    for (const signal of signals) process.off(signal, listener);
  };
  // In front, since a listener added with `once` is gone as soon as it has been called.
  for (const signal of signals) process.prependListener(signal, listener);

  return () => {
    isWatching = false;
    const left = firstAt === undefined ? 0 : firstAt + DUPLICATE_WITHIN - uptime();
    if (left > 0) startTimer(left, remove, UNREF_CLOCK);
    else remove();
  };
}

/**
 * Many packages load `signal-exit`, whose listener acts only when there is no other. To take it for
 * the program's own would leave the signal to nobody. Its versions 4 and 3 keep these counts.
 */
function programTakes(signal: NodeJS.Signals): boolean {
  const passive = [
    Reflect.get(globalThis, Symbol.for('signal-exit emitter')),
    Reflect.get(process, '__signal_exit_emitter__'),
  ].reduce((sum: number, emitter?: { count?: number }) => sum + (emitter?.count ?? 0), 0) as number;
  return process.listeners(signal).filter((listener) => !(OURS in listener)).length > passive;
}
