import { badArgument, isObject, mismatch } from '../errors/checks.js';
import { print } from '../errors/console.js';
import { Conductor } from '../host/conductor.js';
import type { Host } from '../index.js';
import { lifetimeKey, lifetimeOf, report, stuckIn } from '../kernel/index.js';

/** An error that the host's `wait()` will reject with. */
export interface Fault {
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
   * too late to be among the faults is printed at once.
   */
  fail(error: unknown): void;
  faults(): Fault[];
  /** The paths of the innermost things that the stop still waits for. */
  waitsFor(): string[];
  /** The error for an action that comes once the stop has begun. */
  refusal(action: string): Error;
}

export function controlOf(host: Host): HostControl {
  const conductor = lifetimeOf(host)?.supervisor;
  if (!lifetimeOf(host) && isObject(host) && lifetimeKey in host) {
    throw badArgument(
      'This host is of another copy of tenure: there are two copies in the process. Import Host and runMain from the same one.',
    );
  }
  if (!(conductor instanceof Conductor)) throw mismatch('host', 'a Host', host);
  const { lifetime } = conductor;
  return {
    name: lifetime.name,
    stopBegan: conductor.stopBegan.promise,
    fail(error) {
      const isFault = conductor.fail(error, lifetime, true);
      report(lifetime, error);
      if (!isFault && lifetime.onError) printFault({ error, path: lifetime.path });
    },
    faults: () =>
      conductor.ledger.faults.map(({ error, source, wasReported }) => ({
        error,
        path: source.path,
        wasPrinted: wasReported && !source.onError,
      })),
    waitsFor: () => [...new Set(stuckIn(lifetime).map(({ path }) => path))],
    refusal: (action) => conductor.refusal(action),
  };
}

/** Prints through `console.error`, as the default `onError` does. */
export function printFault({ error, path }: Pick<Fault, 'error' | 'path'>): void {
  print(path, error);
}
