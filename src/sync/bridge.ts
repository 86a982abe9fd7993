import { checkDuration, checkName, checkOptions } from '../errors/checks.js';
import { closedError, defineHidden } from '../errors/classes.js';
import { dispose } from '../symbols.js';
import { Connection } from './caller/connection.js';
import { atExit } from './caller/exit.js';
import { checkResourceLimits, moduleUrl, type Launch } from './caller/launch.js';
import { proxyOf } from './caller/proxy.js';
import type {
  Acquired,
  BridgeOptions,
  ResourceArguments,
  ResourceName,
  Synchronous,
} from './types.js';
import { MODULE, Request } from './wire/protocol.js';

/**
 * Runs an ordinary async module in a worker thread, and blocks the caller for each result. Every
 * call returns or throws: a death, a deadlock or a timeout in the worker becomes an error, and the
 * next call gets a working worker.
 *
 * @example
 * ```ts
 * type Files = typeof import('node:fs/promises');
 * using bridge = new Bridge<Files>('node:fs/promises');
 * bridge.api.access('package.json');
 * ```
 */
export class Bridge<
  Module = Record<string, (...args: unknown[]) => unknown>,
> implements Disposable {
  /** The module's exports, made synchronous. The worker starts when the first is used. */
  readonly api: Synchronous<Module>;
  readonly #launch: Launch;
  #connection: Connection | undefined;
  #isDisposed = false;
  #cancelAtExit: (() => void) | undefined;

  /**
   * Checks its arguments, and starts nothing.
   *
   * @param module - A `file:`, `node:` or `data:` URL, or an absolute path.
   */
  constructor(module: string | { readonly href: string }, options?: BridgeOptions) {
    const url = moduleUrl(module);
    checkOptions(options, {
      timeout: checkDuration,
      startTimeout: checkDuration,
      resourceLimits: checkResourceLimits,
    });
    const { timeout = 30_000, startTimeout = 60_000, resourceLimits } = options ?? {};
    this.#launch = { url, timeout, startTimeout, resourceLimits: { ...resourceLimits } };
    this.api = proxyOf({}, (type, key, value) =>
      this.#connect(key).request(type, MODULE, key, value),
    ) as Synchronous<Module>;
  }

  /**
   * Opens an exported resource in the worker, with `args` after its scope. A value that is not an
   * object comes as the handle's `value`.
   */
  acquire<Name extends ResourceName<Module>>(
    name: Name,
    ...args: ResourceArguments<Module[Name]>
  ): Acquired<Module[Name]> {
    checkName('name', name);
    return this.#connect(name).request(Request.Acquire, MODULE, name, args) as Acquired<
      Module[Name]
    >;
  }

  /**
   * Releases the open handles, newest first, and ends the worker. A normal process exit does too.
   */
  declare [Symbol.dispose]: () => void;

  #connect(purpose: string): Connection {
    if (this.#isDisposed) throw closedError(`Cannot use "${purpose}": the bridge is disposed.`);
    if (this.#connection?.isUsable) return this.#connection;
    // Abandoned work must never overlap a later call.
    this.#connection?.awaitEnd();
    const connection = (this.#connection = new Connection(this.#launch));
    this.#cancelAtExit ??= atExit(() => this.#disconnect('the process is exiting'));
    connection.load(purpose);
    return connection;
  }

  #disconnect(why: string): void {
    this.#cancelAtExit?.();
    this.#cancelAtExit = undefined;
    this.#connection?.close(why);
  }

  static {
    defineHidden(this.prototype, dispose, function (this: Bridge<unknown>): void {
      this.#isDisposed = true;
      this.#disconnect('the bridge was disposed');
    });
  }
}
