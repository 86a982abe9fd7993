import type { Request } from '../wire/protocol.js';
import type { Holding } from './holdings.js';
import type { Invocation } from './invocation.js';
import type { Kept, Loans } from './store.js';

/** A request that has not been answered yet. */
export class Call {
  readonly type: Request;
  readonly id: number;
  /** The invocation of the callback that made it, or 0. */
  readonly parent: number;
  readonly key: string;
  /** The handle that it was made on, unless that is the module. */
  target: Kept | undefined;
  /** Set when it has settled, or was given up on. Its callbacks can no longer be called. */
  isOver = false;
  /** What stands for each of its callbacks. */
  stubs: Map<number, (...args: unknown[]) => unknown> | undefined;
  /** The disposables that its callbacks were given. */
  loans: Loans | undefined;
  /** The invocations that had to return a promise. */
  deferred: Invocation[] | undefined;
  /** The copies of what its callbacks threw, with their invocations. */
  thrown: Map<unknown, number> | undefined;
  /** Gives up on an opening. */
  controller: AbortController | undefined;
  /** The holding whose release it waits for. */
  closing: Holding | undefined;

  constructor(type: Request, id: number, parent: number, key: string) {
    this.type = type;
    this.id = id;
    this.parent = parent;
    this.key = key;
  }
}
