import type { Lifetime } from '../kernel/index.js';
import type { Stop } from '../time/timer.js';

/** An error that a program ends with. */
export interface StopError {
  readonly error: unknown;
  readonly path: string;
  /** Whether the default `onError` has already put it on the console. */
  readonly wasPrinted?: boolean;
}

/** What `runMain` runs: a host, or a function. */
export interface Program {
  readonly lifetime: Lifetime;
  readonly state: 'running' | 'stopping' | 'stopped';
  /** Resolves when the clock of `forceAfter` is to start, and at the latest when it has stopped. */
  readonly stopBegan: Promise<void>;
  /** The exit code, if nothing fails. */
  readonly exitCode: number;
  /** Starts it. Resolves, once it has stopped, with its errors. */
  run(): Promise<unknown[]>;
  /** Keeps the process alive, until the result is called. */
  keepAlive(): Stop;
  stop(signal?: NodeJS.Signals): void;
  /** Stops it over an error that nothing caught. One that comes too late to be among the errors is printed at once. */
  fail(error: unknown): void;
  /** Told that a write to stdout or stderr has failed, and that the program does not listen for that. */
  outputFailed(error: Error): void;
  /** Those so far. */
  errors(): StopError[];
}
