// What stays in the worker depends on how a value leaves: a result is given away, while a property
// or the argument of a callback is still the module's, and is only lent.

import type { Referrer } from '../wire/encode.js';
import type { Reference } from '../wire/format.js';
import type { Call } from './call.js';
import { Kept, type Loans, type Store } from './store.js';
import { referToStub } from './stubs.js';

/** The bridge takes charge of what has a lifetime. The rest must be copied. */
export class Giving implements Referrer {
  readonly #store: Store;
  readonly #call: Call;
  #taken: Kept[] | undefined;

  constructor(store: Store, call: Call) {
    this.#store = store;
    this.#call = call;
  }

  refer(value: object, holder: object | undefined): Reference | undefined {
    if (typeof value === 'function') return referToStub(value);
    const { target } = this.#call;
    if (value === target?.value) return target.reference;
    // What `acquire` and `new` give is a handle already.
    const store = this.#store;
    const kept =
      !holder && value instanceof Kept ? value : store.mustStay(value) && store.handleTo(value);
    if (!kept) return undefined;
    if (store.keep(kept, this.#call.label) || value === kept) (this.#taken ??= []).push(kept);
    return kept.reference;
  }

  /** Releases what the caller will never get a handle to. */
  undo(): void {
    for (const { id } of this.#taken?.toReversed() ?? []) this.#store.discard(id);
  }
}

export interface Terms {
  /** For what has a lifetime. */
  readonly handles: Loans;
  readonly functions: Loans;
  /** For the instances that are copied. */
  readonly originals: Loans;
}

/** Whatever a copy would lose stays within reach, for as long as the terms say. */
export class Lending implements Referrer {
  readonly #store: Store;
  readonly #terms: Terms;
  readonly #target: Kept | undefined;

  constructor(store: Store, terms: Terms, target?: Kept) {
    this.#store = store;
    this.#terms = terms;
    this.#target = target;
  }

  refer(value: object, holder: object | undefined): Reference | undefined {
    const store = this.#store;
    if (value === this.#target?.value) return this.#target.reference;
    if (typeof value === 'function') return referToStub(value) ?? this.lend(value, holder);
    if (!store.mustStay(value)) return undefined;
    return store.lend(store.handleTo(value), this.#terms.handles).reference;
  }

  referToOriginal(value: object): Reference {
    const store = this.#store;
    return store.lend(store.handleTo(value), this.#terms.originals).reference;
  }

  /** Gives a handle to a function, or to an object in the place of a copy. */
  lend(value: object, receiver?: object): Reference {
    const store = this.#store;
    return store.lend(store.handleTo(value, receiver), this.#terms.functions).reference;
  }
}
