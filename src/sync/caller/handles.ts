import { badArgument, isObject } from '../../errors/checks.js';
import { closedError, defineHidden } from '../../errors/classes.js';
import { disposeKeys, inspect } from '../../symbols.js';
import { Trait, type Reference } from '../wire/format.js';
import { labelOf, Presence, Request, type Cursor, type Path } from '../wire/protocol.js';
import { signatureOf } from '../wire/references.js';
import type { Connection } from './connection.js';
import { updateFields } from './fields.js';
import { functionProxy, Method, objectProxy, type Send } from './proxy.js';

const remotes = new WeakMap<object, Remote>();

/** The state behind one handle. */
class Remote {
  readonly handle: object;
  handles: Handles;
  id: number;
  readonly traits: number;
  /** Reads it afresh, from whichever worker is running. */
  reread: (() => unknown) | undefined;
  #state: 'open' | 'spent' | 'released' = 'open';
  readonly #properties = new Properties();
  /** For a function, the copy that it is a field of. */
  readonly #holder: object | undefined;

  constructor(handles: Handles, { id, traits, signature }: Reference, holder: object | undefined) {
    this.handles = handles;
    this.#holder = holder;
    this.id = id;
    this.traits = traits;
    const handle = (this.handle = signature
      ? functionProxy(this.#send, [], signature)
      : objectProxy({}, this.#send));
    remotes.set(handle, this);
    if (signature) return;
    defineHidden(handle, inspect, () => `[Handle${this.isOpen ? '' : ', closed'}]`);
    for (const key of disposeKeys) defineHidden(handle, key, () => this.#release(Request.Release));
    if (traits & Trait.Iterable) defineHidden(handle, Symbol.iterator, () => this.#iterate());
  }

  get isOpen(): boolean {
    return this.#state === 'open' && this.handles.connection.isUsable;
  }

  /** Throws unless it can be used. */
  check(action: string): void {
    if (this.isOpen) return;
    if (this.#state !== 'open') throw closedError(`Cannot ${action}: the handle is disposed.`);
    const fresh = remotes.get(Object(this.reread?.()) as object);
    if (!fresh) throw this.handles.connection.refusal(action);
    this.handles = fresh.handles;
    this.id = fresh.id;
  }

  readonly #send: Send = (type, path, value) => {
    if (this.#state === 'spent') return askFinished(type, path, value);
    if (!this.isOpen) this.check(`use "${labelOf(path)}"`);
    let result: unknown;
    try {
      result = this.handles.connection.request(type, this.id, path, value);
    } finally {
      if (this.#holder && type === Request.Call)
        updateFields(this.#holder, (keys) => this.#send(Request.Fields, [], keys));
    }
    if (type !== Request.Get) return result;
    return this.#properties.settle(path, result, this.reread && this.#send);
  };

  #release(type: Request.Release | Request.Forget): void {
    const wasOpen = this.isOpen;
    this.#state = 'released';
    if (!wasOpen) return;
    this.handles.forget(this.id);
    this.handles.connection.request(type, this.id, ['Symbol.dispose']);
  }

  *#iterate(): Generator<unknown, unknown, unknown> {
    if (this.#state === 'spent') return;
    const cursor = this.#send(Request.Iterate, []) as Cursor<IteratorResult<unknown, unknown>>;
    const loop = remotes.get(cursor) as Remote;
    let isFinished = false;
    try {
      let step = cursor.next();
      while (!step.done) step = cursor.next(yield step.value);
      isFinished = true;
      return step.value;
    } finally {
      try {
        if (!isFinished && loop.isOpen) isFinished = cursor.close() === true;
      } finally {
        loop.#release(Request.Forget);
      }
      // Nobody expects to have to dispose of a generator that a loop has used up.
      if (isFinished && this.traits & Trait.Transient && this.isOpen) {
        this.#release(Request.Forget);
        this.#state = 'spent';
      }
    }
  }
}

/** Answers for a generator that has finished, and that the worker has forgotten. */
function askFinished(type: Request, [key = '']: Path, args: unknown): unknown {
  if (type === Request.Keys) return [];
  const finished = (function* () {})();
  finished.next();
  const member = Reflect.get(finished, key) as unknown;
  if (typeof member !== 'function') return type === Request.Has ? Presence.Absent : member;
  if (type === Request.Call) return Reflect.apply(member, finished, args as unknown[]) as unknown;
  return type === Request.Has ? Presence.Inherited : new Method(signatureOf(member));
}

/** The handles that the properties of one object have given. */
export class Properties {
  #last: Map<string, Remote> | undefined;

  /**
   * Takes the value of a property, and gives the same handle as before for the same object.
   *
   * @param reread - Given if the owner outlives its worker, as the module does. A namespace or a
   *   class then does too.
   */
  settle(path: Path, value: unknown, reread: Send | undefined): unknown {
    const remote = isObject(value) ? remotes.get(value) : undefined;
    if (!remote || remote.traits & Trait.Owned) return value;
    const key = labelOf(path);
    const last = this.#last?.get(key);
    if (last?.isOpen && last.id === remote.id && last.handles === remote.handles)
      return last.handle;
    (this.#last ??= new Map()).set(key, remote);
    if (reread && remote.traits & Trait.Replaceable)
      remote.reread = () => reread(Request.Get, path);
    return value;
  }
}

/** The caller's proxies for the objects that one worker keeps. */
export class Handles {
  readonly connection: Connection;
  /** So that the same object always comes back as the same handle. */
  readonly #owned = new Map<number, object>();

  constructor(connection: Connection) {
    this.connection = connection;
  }

  resolve(reference: Reference, holder: object | undefined): object {
    const { id, traits, signature } = reference;
    if (signature && traits & Trait.Method) return new Method(signature);
    const handle = this.#owned.get(id) ?? new Remote(this, reference, holder).handle;
    if (traits & Trait.Owned) this.#owned.set(id, handle);
    return handle;
  }

  /** The id of a value that is a handle, and usable as an argument here. */
  idOf(value: object): number | undefined {
    const remote = remotes.get(value);
    if (!remote) return undefined;
    remote.check('pass a handle');
    if (remote.handles !== this)
      throw badArgument('A handle can only be passed to its own bridge.');
    return remote.id;
  }

  forget(id: number): void {
    this.#owned.delete(id);
  }
}
