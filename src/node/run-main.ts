import { checkDuration, checkOptions } from '../errors/checks.js';
import { TimeoutError } from '../errors/classes.js';
import { errorsOf } from '../errors/combine.js';
import { list, plain } from '../errors/text.js';
import type { Host } from '../index.js';
import { startTimer, type Stop } from '../time/timer.js';
import { UNREF_CLOCK } from './clock.js';
import { onDisconnect, releaseChannel } from './cluster.js';
import { controlOf, printStopError, type HostControl } from './host-control.js';
import { checkSignals, watchSignals } from './signals.js';
import { exitFailing, flushStdio, guardStdio, setFailureCode } from './stdio.js';

/** Options of {@link runMain}. */
export interface RunMainOptions {
  /** Milliseconds from the start of the stop until the process is forced out. Default: 25,000. */
  readonly forceAfter?: number | undefined;
  /**
   * The signals that stop the host. Default: SIGINT, SIGTERM, and SIGHUP unless the program listens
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
 * Runs a host as the main job of the process: starts it, and stops it on a signal, a cluster
 * worker's disconnect, an uncaught exception or an unhandled rejection. Resolves once it has stopped,
 * with the errors on stderr and `process.exitCode` set to 1 if anything failed or overran.
 *
 * @example
 * ```ts
 * await runMain(new Host([service({ name: 'db', start: database })]));
 * ```
 */
export function runMain(host: Host, options?: RunMainOptions): Promise<void> {
  const control = controlOf(host);
  checkOptions(options, { forceAfter: checkDuration, signals: checkSignals });
  if (isStopping(host)) return Promise.reject(control.refusal('run'));
  return run(host, control, options ?? {});
}

function isStopping({ state }: Host): boolean {
  return state === 'stopping' || state === 'stopped';
}

async function run(host: Host, control: HostControl, options: RunMainOptions): Promise<void> {
  const { forceAfter = 25_000, signals } = options;
  let wasToldToEnd = false;
  let isExiting = false;

  const stop = (): void => {
    wasToldToEnd = true;
    void host.stop();
  };
  const forceExit = (why: string): void => {
    if (isExiting) return;
    isExiting = true;
    try {
      if (host.state !== 'stopped') printErrors(control);
      console.error('[tenure] Exiting %s: %s.', why, describeHoldUp(host, control));
    } finally {
      exitFailing();
    }
  };
  const stopSignals = watchSignals(signals, stop, (signal) => forceExit(`on a second ${signal}`));
  const stopCluster = onDisconnect(stop);
  const stopCrashes = watchCrashes(control);
  // A broken pipe ends a running program, as it does without a host. It does not spoil a stop.
  const stopGuard = guardStdio((error) => {
    if (!isStopping(host)) control.fail(error);
  });
  const keepAlive = setInterval(() => {}, 2 ** 30);
  const ended = host.wait().then(() => [], errorsOf);
  // The wait brings the same error.
  host.start().catch(() => {});

  await control.stopBegan;
  const overrun = (): void => forceExit(`${forceAfter} ms after the stop began`);
  const disarm = startTimer(forceAfter, overrun, UNREF_CLOCK);
  const errors = await ended;
  if (!isExiting) printErrors(control);
  if (errors.length > 0) setFailureCode();
  await flushStdio();
  // The exit is decided, and only waits for its message to leave. The program must not go on.
  if (isExiting) return new Promise(() => {});

  clearInterval(keepAlive);
  for (const stopWatching of [stopSignals, stopCluster, stopCrashes, stopGuard]) stopWatching();

  if (errors.some((error) => error instanceof TimeoutError)) {
    startTimer(EXIT_AFTER_OVERRUN, exitFailing, UNREF_CLOCK);
  }
  // After a signal or a failure the process must end, even if something outside the host holds it.
  const mustEnd = wasToldToEnd || errors.length > 0;
  releaseChannel(mustEnd);
  if (!mustEnd) disarm();
}

function watchCrashes(control: HostControl): Stop {
  let count = 0;
  let lastException: unknown = Symbol('none');
  const onCrash = (error: unknown): void => {
    setFailureCode();
    if (++count <= MOST_CRASHES_REPORTED) control.fail(error);
    else printStopError({ error, path: control.name });
  };
  const onException = (error: unknown): void => onCrash((lastException = error));
  // With --unhandled-rejections=strict, one rejection comes as both events.
  const onRejection = (error: unknown): void => {
    if (error !== lastException) onCrash(error);
  };
  process.on('uncaughtException', onException).on('unhandledRejection', onRejection);
  return () => process.off('uncaughtException', onException).off('unhandledRejection', onRejection);
}

function describeHoldUp(host: Host, control: HostControl): string {
  const name = `"${plain(control.name)}"`;
  return host.state === 'stopped'
    ? `${name} has stopped, but the process is held by ${list(process.getActiveResourcesInfo())}`
    : `${name} still waits for ${plain(list(control.waitsFor()))}`;
}

/** Prints each error, unless the default `onError` already has. */
function printErrors(control: HostControl): void {
  for (const each of control.errors()) if (!each.wasPrinted) printStopError(each);
}
