import { badArgument, isObject, mismatch } from '../errors/checks.js';
import { print } from '../errors/console.js';
import { RunningHost } from '../host/running-host.js';
import type { Host } from '../index.js';
import { lifetimeKey, lifetimeOf, report, stuckIn } from '../kernel/index.js';

/** An error that the host's `wait()` will reject with. */
export interface StopError {
  readonly error: unknown;
  readonly path: string;
  /** Whether the default `onError` has already put it on the console. */
  readonly wasPrinted: boolean;
}

/** What the process needs of its host, beside `start`, `stop`, `wait` and `state`. */
export interface HostControl {
  readonly name: string;
  readonly stopBegan: Promise<void>;
  /**
   * Stops the host over an error that nothing caught, and hands it to `onError`. One that comes
   * too late to be among the errors is printed at once.
   */
  fail(error: unknown): void;
  errors(): StopError[];
  /** The paths of the innermost things that the stop still waits for. */
  waitsFor(): string[];
  /** The error for an action that comes once the stop has begun. */
  refusal(action: string): Error;
}

export function controlOf(host: Host): HostControl {
  const running = lifetimeOf(host)?.supervisor;
  if (!lifetimeOf(host) && isObject(host) && lifetimeKey in host) {
    throw badArgument(
      'This host is of another copy of tenure: there are two copies in the process. Import Host and runMain from the same one.',
    );
  }
  if (!(running instanceof RunningHost)) throw mismatch('host', 'a Host', host);
  const { lifetime } = running;
  return {
    name: lifetime.name,
    stopBegan: running.stopBegan.promise,
    fail(error) {
      const isKept = running.fail(error, lifetime, true);
      report(lifetime, error);
      if (!isKept && lifetime.onError) printStopError({ error, path: lifetime.path });
    },
    errors: () =>
      running.errors.map(({ error, source, wasReported }) => ({
        error,
        path: source.path,
        wasPrinted: wasReported && !source.onError,
      })),
    waitsFor: () => [...new Set(stuckIn(lifetime).map(({ path }) => path))],
    refusal: (action) => running.refusal(action),
  };
}

/** Prints through `console.error`, as the default `onError` does. */
export function printStopError({ error, path }: Pick<StopError, 'error' | 'path'>): void {
  print(path, error);
}
