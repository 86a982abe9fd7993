import { labelOf, type Path, type Request } from '../wire/protocol.js';
import type { Holding } from './holdings.js';
import type { Invocation } from './invocation.js';
import type { Kept, Loans } from './store.js';
import type { Stubs } from './stubs.js';

/** A request that has not been answered yet. */
export class Call {
  readonly type: Request;
  readonly id: number;
  /** The invocation of the callback that made it, or 0. */
  readonly parent: number;
  readonly path: Path;
  /** The handle that it was made on, unless that is the module. */
  target: Kept | undefined;
  /** Set when it has settled, or was given up on. Its callbacks can no longer be called. */
  isOver = false;
  /** Set when its reply has been sent, with which the caller forgets its callbacks. */
  isAnswered = false;
  /** The property that it read, before that was awaited. */
  property: { readonly holder: object; readonly member: unknown } | undefined;
  stubs: Stubs | undefined;
  /** What its callbacks were given that stays in the worker. */
  loans: Loans | undefined;
  /** The invocations that had to return a promise. */
  deferred: Invocation[] | undefined;
  /** Set if the module left some of those alone, and they gave nothing, as under `forEach`. */
  hasIgnoredPromise = false;
  /** The copies of what its callbacks threw, with their invocations. */
  thrown: Map<unknown, number> | undefined;
  /** Gives up on an opening. */
  controller: AbortController | undefined;
  /** The holding whose release it waits for. */
  closing: Holding | undefined;

  constructor(type: Request, id: number, parent: number, path: Path) {
    this.type = type;
    this.id = id;
    this.parent = parent;
    this.path = path;
  }

  get label(): string {
    return labelOf(this.path);
  }
}
