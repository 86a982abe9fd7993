import { notice, Ration } from '../../errors/console.js';
import { plain, summarize } from '../../errors/text.js';
import { defineField } from '../wire/copies.js';
import { Trait, type Reference, type Signature } from '../wire/format.js';
import { READ_PROPERTY } from '../wire/protocol.js';
import { sign } from '../wire/references.js';
import type { Call } from './call.js';

export type Invoke = (id: number, receiver: unknown, args: unknown[]) => unknown;

const origins = new WeakMap<object, { readonly call: Call; readonly id: number }>();
const notices = new Ration();

/** What stands in the worker for the callbacks of one call. */
export class Stubs {
  readonly #call: Call;
  readonly #invoke: Invoke;
  readonly #byId = new Map<number, object>();
  /** The copies that hold a callback, with the ids of their originals. */
  readonly #holders = new Map<unknown, number>();

  constructor(call: Call, invoke: Invoke) {
    this.#call = call;
    this.#invoke = invoke;
  }

  resolve({ id, holder: holderId, signature }: Reference, holder: object | undefined): object {
    if (holderId !== undefined) this.#holders.set(holder, holderId);
    let stub = this.#byId.get(id);
    if (stub) return stub;
    const invoke = this.#invoke;
    // A method has a `this`, and is no constructor.
    const methods = {
      stub(this: unknown, ...args: unknown[]): unknown {
        return invoke(id, this, args);
      },
    };
    // oxlint-disable-next-line typescript/unbound-method
    stub = sign(methods.stub, signature as Signature);
    const { fields } = signature as Signature;
    for (let at = 0; at < fields.length; at += 3) this.#addField(stub, fields.slice(at, at + 3));
    this.#byId.set(id, stub);
    origins.set(stub, { call: this.#call, id });
    return stub;
  }

  /** An object is copied only on demand: it may be a cache, or the whole history of a mock. */
  #addField(stub: object, [key, given, isKnown]: unknown[]): void {
    if (isKnown) return defineField(stub, key as string, true, given);
    let fetched: unknown[] | undefined;
    Object.defineProperty(stub, key as string, {
      get: () => (fetched ??= this.#fetch(stub, key as string))[0],
      set(value: unknown) {
        fetched = [value];
      },
      enumerable: true,
      configurable: true,
    });
  }

  /** A module that only wraps the function reads all its properties, and must not fail for one. */
  #fetch(stub: object, key: string): unknown[] {
    try {
      return this.#invoke(READ_PROPERTY, stub, [key]) as unknown[];
    } catch (error) {
      const subject = plain(`"${key}" of a callback of "${this.#call.label}"`);
      if (notices.take(subject))
        notice(`The module got undefined for the property ${subject}: ${summarize(error)}`);
      return [];
    }
  }

  /** The reference to the caller's own object, if `value` is the copy of one that holds a callback. */
  referToHolder(value: unknown): Reference | undefined {
    const id = this.#holders.get(value);
    return id === undefined ? undefined : { id, traits: Trait.Callers };
  }
}

/** The reference to the caller's own function, if `value` stands for one that the caller still has. */
export function referToStub(value: object): Reference | undefined {
  const origin = origins.get(value);
  return origin && !origin.call.isAnswered ? { id: origin.id, traits: Trait.Callers } : undefined;
}
