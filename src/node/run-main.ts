import { checkDuration, checkOptions } from '../errors/checks.js';
import { TimeoutError } from '../errors/classes.js';
import { errorsOf } from '../errors/combine.js';
import { notice, print } from '../errors/console.js';
import { list, plain, printablePath, summarize } from '../errors/text.js';
import type { Host, Scope } from '../index.js';
import { describeStuck, stopExplaining, watchLosses } from '../kernel/index.js';
import { startTimer, type Stop } from '../time/timer.js';
import { UNREF_CLOCK, uptime } from './clock.js';
import { onDisconnect, releaseChannel } from './cluster.js';
import { HostProgram } from './host-program.js';
import { JobProgram } from './job-program.js';
import type { Program } from './program.js';
import { checkSignals, watchSignals } from './signals.js';
import { exitFailing, flushStdio, guardStdio, setFailureCode } from './stdio.js';

/** Options of `runMain`. */
export interface RunMainOptions {
  /** Milliseconds from the start of the stop until the process is forced out. Default: 25,000. */
  readonly forceAfter?: number | undefined;
  /**
   * The signals that stop it. Default: SIGINT, SIGTERM, and SIGHUP unless the program listens
   * for that itself.
   */
  readonly signals?: readonly NodeJS.Signals[] | undefined;
}

/**
 * Work that overran its deadline may hold the event loop for ever, so the exit does not wait long.
 */
const EXIT_AFTER_OVERRUN = 1000;

/** An `onError` that leaves an uncaught error of its own would be called again, without end. */
const MOST_CRASHES_REPORTED = 100;

/**
 * Runs a function as the main job of the process, such as a command or a batch job. If it returns,
 * its scope commits. If it fails, that rolls back, the errors go to stderr and the exit code is 1. A
 * signal cancels it and rolls back, even if it returns, and the exit code is 128 plus the signal's number.
 *
 * @example
 * ```ts
 * await runMain(async (scope) => {
 *   const db = await scope.acquire(database);
 *   await db.exec('vacuum');
 * });
 * ```
 */
export function runMain(work: (scope: Scope) => unknown, options?: RunMainOptions): Promise<void>;
/**
 * Runs a host as the main job of the process: starts it, and stops it on a signal, a cluster
 * worker's disconnect, an uncaught exception or an unhandled rejection. Resolves once it has stopped,
 * with the errors on stderr and `process.exitCode` set to 1 if anything failed or overran, work
 * with a grace included.
 *
 * @example
 * ```ts
 * await runMain(new Host([service({ name: 'db', start: database })]));
 * ```
 */
export function runMain(host: Host, options?: RunMainOptions): Promise<void>;
export function runMain(
  main: Host | ((scope: Scope) => unknown),
  options?: RunMainOptions,
): Promise<void> {
  checkOptions(options, { forceAfter: checkDuration, signals: checkSignals });
  if (typeof main === 'function') return run(new JobProgram(main), options ?? {});
  const program = new HostProgram(main);
  const { refusal } = program;
  return refusal ? Promise.reject(refusal) : run(program, options ?? {});
}

async function run(program: Program, options: RunMainOptions): Promise<void> {
  const { forceAfter = 25_000, signals } = options;
  let wasToldToEnd = false;
  let isExiting = false;

  const stop = (signal?: NodeJS.Signals): void => {
    wasToldToEnd = true;
    program.stop(signal);
  };
  const forceExit = (why: string): void => {
    if (isExiting) return;
    isExiting = true;
    try {
      if (program.state !== 'stopped') printErrors(program);
      notice(`Exiting ${why}: ${describeHoldUp(program)}.`);
    } finally {
      exitFailing();
    }
  };
  const stopSignals = watchSignals(signals, stop, (signal) => forceExit(`on a second ${signal}`));
  const stopCluster = onDisconnect(() => stop());
  const stopCrashes = watchCrashes(program);
  const stopGuard = guardStdio((error) => program.outputFailed(error));
  const lost = new Set<string>();
  const stopLosses = watchLosses({
    isStopping: () => program.state !== 'running' || !program.lifetime.isOpen,
    lost: (task, error) => lost.add(`${printablePath(task)} (${plain(summarize(error))})`),
  });
  const letExit = program.keepAlive();
  const ended = program.run();

  await program.stopBegan;
  const overrun = (): void => forceExit(`${forceAfter} ms after the stop began`);
  const forcedAt = uptime() + forceAfter;
  const disarm = startTimer(forceAfter, overrun, UNREF_CLOCK);
  const errors = await ended;
  stopLosses();
  if (!isExiting) printErrors(program);
  if (errors.length === 0 && lost.size > 0) {
    notice(`The stop has failed, since work with a grace did not finish: ${list([...lost])}.`);
  }
  if (errors.length > 0 || lost.size > 0) setFailureCode();
  else if (program.exitCode) setFailureCode(program.exitCode);
  await flushStdio();
  // The exit is decided, and only waits for its message to leave. The program must not go on.
  if (isExiting) return new Promise(() => {});

  letExit();
  for (const stopWatching of [stopSignals, stopCluster, stopCrashes, stopGuard]) stopWatching();

  if (errors.flatMap(errorsOf).some((error) => error instanceof TimeoutError)) {
    startTimer(EXIT_AFTER_OVERRUN, exitFailing, UNREF_CLOCK);
  }
  // After a signal or a failure the process must end, even if something else holds it.
  const mustEnd = wasToldToEnd || errors.length > 0;
  releaseChannel(mustEnd, Math.max(0, forcedAt - uptime()));
  if (!mustEnd) disarm();
}

function watchCrashes(program: Program): Stop {
  let count = 0;
  let lastException: unknown = Symbol('none');
  const onCrash = (error: unknown): void => {
    setFailureCode();
    if (++count <= MOST_CRASHES_REPORTED) program.fail(error);
    else print(program.lifetime.name, error);
  };
  const onException = (error: unknown): void => onCrash((lastException = error));
  // With --unhandled-rejections=strict, one rejection comes as both events.
  const onRejection = (error: unknown): void => {
    if (error !== lastException) onCrash(error);
  };
  process.on('uncaughtException', onException).on('unhandledRejection', onRejection);
  return () => process.off('uncaughtException', onException).off('unhandledRejection', onRejection);
}

function describeHoldUp({ lifetime, state }: Program): string {
  const name = `"${plain(lifetime.name)}"`;
  if (state === 'stopped')
    return `${name} has stopped, but the process is held by ${list(process.getActiveResourcesInfo())}`;
  return `${name} still waits for ${describeStuck(lifetime)}`;
}

/** Prints each error, unless the default `onError` already has. */
function printErrors(program: Program): void {
  for (const { path, error, wasPrinted } of program.errors()) if (!wasPrinted) print(path, error);
  stopExplaining(program.lifetime);
}
