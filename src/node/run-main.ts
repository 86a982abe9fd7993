import { checkDuration, checkOptions } from '../errors/checks.js';
import { TimeoutError } from '../errors/classes.js';
import { errorsOf } from '../errors/combine.js';
import { list, plain } from '../errors/text.js';
import type { Host } from '../index.js';
import { startTimer } from '../time/timer.js';
import { UNREF_CLOCK } from './clock.js';
import { controlOf, printFault, type HostControl } from './core.js';

/** Options of {@link runMain}. */
export interface RunMainOptions {
  /** Milliseconds from the start of the stop until the process is forced out. Default: 25,000. */
  readonly forceAfter?: number | undefined;
}

/** Package runners pass on a Ctrl+C that the terminal has already sent to the whole group. */
const DUPLICATE_WITHIN = 1000;

/**
 * Work that overran its deadline may hold the event loop for ever, so the exit does not wait long.
 */
const EXIT_AFTER_OVERRUN = 1000;

/**
 * Runs a host as the main job of the process: starts it, and stops it on SIGINT, SIGTERM, an
 * uncaught exception or an unhandled rejection. Resolves once it has stopped, with the errors on
 * stderr and `process.exitCode` set to 1 if anything failed or overran.
 *
 * @example
 * ```ts
 * await runMain(new Host([service({ name: 'db', start: database })]));
 * ```
 */
export function runMain(host: Host, options?: RunMainOptions): Promise<void> {
  const control = controlOf(host);
  checkOptions(options, { forceAfter: checkDuration });
  if (host.state === 'stopping' || host.state === 'stopped') {
    return Promise.reject(control.refusal('run'));
  }
  return run(host, control, options?.forceAfter ?? 25_000);
}

async function run(host: Host, control: HostControl, forceAfter: number): Promise<void> {
  const name = `"${plain(control.name)}"`;
  let signalledAt: number | undefined;

  const forceExit = (why: string): void => {
    if (host.state !== 'stopped') printFaults(control);
    const culprits =
      host.state === 'stopped'
        ? `${name} has stopped, but the process is held by ${list(process.getActiveResourcesInfo())}`
        : `${name} still waits for ${plain(list(control.waitsFor()))}`;
    console.error('[tenure] Exiting %s: %s.', why, culprits);
    process.exit(1);
  };
  const onSignal = (signal: string): void => {
    signalledAt ??= performance.now();
    if (performance.now() - signalledAt > DUPLICATE_WITHIN) forceExit(`on a second ${signal}`);
    void host.stop();
  };
  const onCrash = (error: unknown): void => control.fail(error);
  const listeners = Object.entries({
    SIGINT: onSignal,
    SIGTERM: onSignal,
    uncaughtException: onCrash,
    unhandledRejection: onCrash,
  });

  for (const [event, listener] of listeners) process.on(event, listener);
  const keepAlive = setInterval(() => {}, 2 ** 30);
  const ended = host.wait().then(() => [], errorsOf);
  // The wait brings the same error.
  host.start().catch(() => {});

  await control.stopBegan;
  const overrun = (): void => forceExit(`${forceAfter} ms after the stop began`);
  const disarm = startTimer(forceAfter, overrun, UNREF_CLOCK);
  const errors = await ended;
  clearInterval(keepAlive);
  for (const [event, listener] of listeners) process.off(event, listener);

  printFaults(control);
  if (errors.length > 0) process.exitCode = 1;
  if (errors.some((error) => error instanceof TimeoutError)) {
    startTimer(EXIT_AFTER_OVERRUN, () => process.exit(1), UNREF_CLOCK);
  }
  // After a signal or a failure the process must end, even if something outside the host holds it.
  if (errors.length === 0 && signalledAt === undefined) disarm();
}

/** Prints each fault, unless the default `onError` already has. */
function printFaults(control: HostControl): void {
  for (const fault of control.faults()) if (!fault.wasPrinted) printFault(fault);
}
