import { badArgument, isObject, mismatch } from '../errors/checks.js';
import { errorsOf } from '../errors/combine.js';
import { print } from '../errors/console.js';
import { RunningHost } from '../host/running-host.js';
import type { Host } from '../index.js';
import { lifetimeKey, lifetimeOf, report, type Lifetime } from '../kernel/index.js';
import type { Stop } from '../time/timer.js';
import { keepAlive } from './clock.js';
import type { Program, StopError } from './program.js';

export class HostProgram implements Program {
  readonly exitCode = 0;
  readonly lifetime: Lifetime;
  readonly stopBegan: Promise<void>;
  readonly #host: Host;
  readonly #running: RunningHost;

  constructor(host: Host) {
    const running = lifetimeOf(host)?.supervisor;
    if (!lifetimeOf(host) && isObject(host) && lifetimeKey in host) {
      throw badArgument(
        'This host is of another copy of tenure: there are two copies in the process. Import Host and runMain from the same one.',
      );
    }
    if (!(running instanceof RunningHost)) throw mismatch('host', 'a Host or a function', host);
    this.#host = host;
    this.#running = running;
    this.lifetime = running.lifetime;
    this.stopBegan = running.stopBegan.promise;
  }

  get state(): Program['state'] {
    const { status } = this.#running;
    return status === 'stopping' || status === 'stopped' ? status : 'running';
  }

  /** The error for a host whose stop has begun. */
  get refusal(): Error | undefined {
    return this.state === 'running' ? undefined : this.#running.refusal('run');
  }

  run(): Promise<unknown[]> {
    const ended = this.#host.wait().then(() => [], errorsOf);
    // The wait brings the same error.
    this.#host.start().catch(() => {});
    return ended;
  }

  keepAlive(): Stop {
    return keepAlive();
  }

  stop(): void {
    void this.#host.stop();
  }

  fail(error: unknown): void {
    const { lifetime } = this;
    const isKept = this.#running.fail(error, lifetime, true);
    report(lifetime, error);
    if (!isKept && lifetime.onError) print(lifetime.path, error);
  }

  /** A broken pipe ends a running program, as it does without a host. It does not spoil a stop. */
  outputFailed(error: Error): void {
    if (this.state === 'running') this.fail(error);
  }

  errors(): StopError[] {
    return this.#running.errors.map(({ error, source, wasReported }) => ({
      error,
      path: source.path,
      wasPrinted: wasReported && !source.onError,
    }));
  }
}
