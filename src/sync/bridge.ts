import { checkName } from '../errors/checks.js';
import { closedError, defineHidden } from '../errors/classes.js';
import { disposeKeys } from '../symbols.js';
import { Connection } from './caller/connection.js';
import { atExit } from './caller/exit.js';
import { Properties } from './caller/handles.js';
import { objectProxy, type Send } from './caller/proxy.js';
import { checkLaunch, type Launch } from './caller/settings.js';
import type {
  Acquired,
  BridgeOptions,
  ResourceArguments,
  ResourceName,
  Synchronous,
} from './types.js';
import { labelOf, MODULE, Request, type Path } from './wire/protocol.js';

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
    this.#launch = checkLaunch(module, options);
    const properties = new Properties();
    const send: Send = (type, path, value) => {
      const result = this.#connect(path).request(type, MODULE, path, value);
      return type === Request.Get ? properties.settle(path, result, send) : result;
    };
    this.api = objectProxy({}, send) as Synchronous<Module>;
  }

  /**
   * Starts the worker and loads the module in the background, so that the first call need not wait
   * as long. It does not block. A failure to load is thrown by the next call, or by the disposal.
   */
  start(): void {
    const previous = this.#connection;
    // A worker that is still ending would have to be waited for.
    if (this.#isDisposed || !previous || previous.hasEnded) this.#connect(['start']);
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
    const handle = this.#connect([name]).request(Request.Acquire, MODULE, [name], args);
    return handle as Acquired<Module[Name]>;
  }

  /**
   * Releases the open handles, newest first, and ends the worker. A normal process exit does too.
   */
  declare [Symbol.dispose]: () => void;

  #connect(purpose: Path): Connection {
    if (this.#isDisposed)
      throw closedError(`Cannot use "${labelOf(purpose)}": the bridge is disposed.`);
    if (this.#connection?.isUsable) return this.#connection;
    // Abandoned work must never overlap a later call.
    this.#connection?.awaitEnd();
    this.#connection = new Connection(this.#launch);
    this.#cancelAtExit ??= atExit(() => this.#disconnect('the process is exiting'));
    return this.#connection;
  }

  #disconnect(why: string): void {
    this.#cancelAtExit?.();
    this.#cancelAtExit = undefined;
    this.#connection?.close(why);
  }

  static {
    function dispose(this: Bridge<unknown>): void {
      this.#isDisposed = true;
      this.#disconnect('the bridge was disposed');
    }
    for (const key of disposeKeys) defineHidden(this.prototype, key, dispose);
  }
}
