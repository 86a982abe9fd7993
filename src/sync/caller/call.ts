import type { Thrown } from '../../errors/thrown.js';
import { decode } from '../wire/decode.js';
import type { Referrer } from '../wire/encode.js';
import { Trait, type Reference } from '../wire/format.js';
import { labelOf, READ_PROPERTY, Reply, type Path } from '../wire/protocol.js';
import type { Reader, Resolver } from '../wire/reader.js';
import { signatureOf } from '../wire/references.js';
import { noteFields } from './fields.js';
import type { Handles } from './handles.js';

let lastLent: number = READ_PROPERTY;

/** The callback through which the worker reads a property of another. The list hides a promise. */
function readProperty(this: Record<string, unknown>, key: string): unknown {
  return [this[key]];
}

/** A request that waits for its reply. Callbacks that call the bridge make a stack of them. */
export class Call implements Referrer, Resolver {
  readonly id: number;
  readonly outer: Call | undefined;
  readonly depth: number;
  outcome: { readonly value: unknown } | Thrown | undefined;
  /** Whether the error is a copy from the worker, and not what a callback threw. */
  isErrorCopy = false;
  /** What its callbacks threw, by invocation. */
  thrown: Map<number, unknown> | undefined;
  readonly #path: Path;
  readonly #handles: Handles;
  /** The copies in the value being read that hold a function of the worker's. */
  #holders: Set<object> | undefined;
  /** The callbacks that it has sent, and the objects that hold them. */
  #lent: { readonly ids: Map<object, number>; readonly values: Map<number, object> } | undefined;

  constructor(id: number, path: Path, outer: Call | undefined, handles: Handles) {
    this.id = id;
    this.outer = outer;
    this.depth = outer ? outer.depth + 1 : 0;
    this.#path = path;
    this.#handles = handles;
  }

  get label(): string {
    return labelOf(this.#path);
  }

  read(message: Reader): unknown {
    const value = decode(message, this);
    this.#holders?.forEach(noteFields);
    this.#holders = undefined;
    return value;
  }

  /** Reads its reply. That cannot wait, though a nested call may have to end first. */
  settle(type: Reply, message: Reader): void {
    try {
      const value = this.read(message);
      this.isErrorCopy = type === Reply.Threw;
      if (type === Reply.Returned) this.outcome = { value };
      else this.outcome = { error: this.isErrorCopy ? value : this.thrown?.get(value as number) };
    } catch (error) {
      this.outcome = { error };
    }
  }

  refer(value: object, holder: object | undefined): Reference | undefined {
    const id = this.#handles.idOf(value);
    if (id !== undefined) return { id, traits: Trait.None };
    if (typeof value !== 'function') return undefined;
    return {
      id: this.#lend(value),
      traits: Trait.Callers,
      holder: holder && this.#lend(holder),
      signature: signatureOf(value, Object.keys(value)),
    };
  }

  resolve(reference: Reference, holder: object | undefined): unknown {
    if (reference.traits & Trait.Callers) return this.lent(reference.id);
    const owner = reference.signature && !Array.isArray(holder) ? holder : undefined;
    if (owner) (this.#holders ??= new Set()).add(owner);
    return this.#handles.resolve(reference, owner);
  }

  /** What this call, or one that it is nested in, has lent under that id. */
  lent(id: number): object | undefined {
    if (id === READ_PROPERTY) return readProperty;
    return this.#lent?.values.get(id) ?? this.outer?.lent(id);
  }

  #lend(value: object): number {
    const { ids, values } = (this.#lent ??= { ids: new Map(), values: new Map() });
    let id = ids.get(value) as number | undefined;
    if (id === undefined) {
      ids.set(value, (id = ++lastLent));
      values.set(id, value);
    }
    return id;
  }
}
