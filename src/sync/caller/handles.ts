import { badArgument } from '../../errors/checks.js';
import { closedError, defineHidden } from '../../errors/classes.js';
import { dispose, inspect } from '../../symbols.js';
import type { Reference } from '../wire/format.js';
import { Request } from '../wire/protocol.js';
import type { Connection } from './connection.js';
import { proxyOf } from './proxy.js';

interface Origin {
  readonly handles: Handles;
  readonly id: number;
  isReleased: boolean;
}

const origins = new WeakMap<object, Origin>();

/** The caller's proxies for the objects that one worker keeps. */
export class Handles {
  readonly #connection: Connection;
  /** So that the same object always comes back as the same handle. */
  readonly #owned = new Map<number, object>();

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** A negative reference is to an object that is only lent, and that the worker will forget. */
  readonly resolve = (reference: Reference): object => {
    const handle = this.#owned.get(reference) ?? this.#create(Math.abs(reference));
    if (reference > 0) this.#owned.set(reference, handle);
    return handle;
  };

  /** The id of a value that is a handle, and usable as an argument here. */
  idOf(value: object): number | undefined {
    const origin = origins.get(value);
    if (!origin) return undefined;
    origin.handles.#checkUsable(origin, 'pass a handle');
    if (origin.handles !== this)
      throw badArgument('A handle can only be passed to its own bridge.');
    return origin.id;
  }

  #create(id: number): object {
    const connection = this.#connection;
    const origin: Origin = { handles: this, id, isReleased: false };
    const isClosed = (): boolean => origin.isReleased || !connection.isUsable;
    const local = {};
    defineHidden(local, inspect, () => `[Handle${isClosed() ? ', closed' : ''}]`);
    defineHidden(local, dispose, () => {
      if (isClosed()) return;
      origin.isReleased = true;
      this.#owned.delete(id);
      connection.request(Request.Release, id, 'Symbol.dispose');
    });
    const handle = proxyOf(local, (type, key, value) => {
      if (isClosed()) this.#checkUsable(origin, `use "${key}"`);
      return connection.request(type, id, key, value);
    });
    origins.set(handle, origin);
    return handle;
  }

  #checkUsable({ isReleased }: Origin, action: string): void {
    if (isReleased) throw closedError(`Cannot ${action}: the handle is disposed.`);
    if (!this.#connection.isUsable) throw this.#connection.refusal(action);
  }
}
