import { closedError } from '../../errors/classes.js';
import type { Resource } from '../../index.js';
import { isDisposable } from '../../symbols.js';
import { Trait, type Reference } from '../wire/format.js';
import { isIterable } from '../wire/kinds.js';
import { signatureOf } from '../wire/references.js';
import type { Holding, Holdings } from './holdings.js';
import { closerOf, isBuiltInIterator, isStream } from './iteration.js';

/** What one call, handle or property has lent. */
export type Loans = Set<Kept>;

/** Whether a value stays in the worker wherever it is met, since a copy could not stand for it. */
export function hasLifetime(value: object): boolean {
  return typeof value === 'object' && (isDisposable(value) || isStream(value));
}

/** The module or a handle. What was lent through it is forgotten with it. */
export class Lender {
  // Made on first need, since most handles lend nothing.
  loans: Loans | undefined;
  /** What the last reading of each property lent. A getter may make a new object each time. */
  byProperty: Map<string, Loans> | undefined;
}

/** An object or function that the caller has a handle to. */
export class Kept extends Lender {
  readonly id: number;
  readonly value: object;
  /** The `this` of a function. */
  readonly receiver: object | undefined;
  /** Absent while the object is only lent: a property of another, or an argument of a callback. */
  holding: Holding | undefined;
  /** Whether the caller got it from `acquire`, and so means to dispose of it. */
  isAcquired = false;
  /** How many calls and handles have lent it. */
  lenders = 0;

  constructor(id: number, value: object, receiver: object | undefined) {
    super();
    this.id = id;
    this.value = value;
    this.receiver = receiver;
  }

  get reference(): Reference {
    const { id, value, holding } = this;
    let traits = holding ? Trait.Owned : hasLifetime(value) ? Trait.None : Trait.Replaceable;
    if (isIterable(value)) traits |= Trait.Iterable;
    if (holding && !this.isAcquired && isBuiltInIterator(value)) traits |= Trait.Transient;
    return { id, traits, signature: typeof value === 'function' ? signatureOf(value) : undefined };
  }
}

/** The objects behind the caller's handles. */
export class Store {
  readonly module = new Lender();
  readonly #holdings: () => Holdings;
  readonly #byId = new Map<number, Kept>();
  readonly #byValue = new Map<object, Kept>();
  #lastId = 0;

  constructor(holdings: () => Holdings) {
    this.#holdings = holdings;
  }

  get(id: number): Kept {
    const kept = this.#byId.get(id);
    if (kept) return kept;
    throw closedError(
      'The handle is no longer valid: the call or handle that lent it has ended, or the property ' +
        'that it was read from has changed.',
    );
  }

  /** Opens a resource. Each opening gets a handle of its own, even to the same object. */
  acquire(name: string, resource: Resource<unknown>, signal: AbortSignal): Promise<Kept> {
    return this.#holdings().acquire(name, resource, signal, (opened, holding) => {
      const value = typeof opened === 'object' && opened ? opened : { value: opened };
      const kept = this.#add(value, undefined, hasLifetime(value) && !this.#byValue.has(value));
      kept.holding = holding;
      kept.isAcquired = true;
      return kept;
    });
  }

  /** Whether a value has to go as a handle. */
  mustStay(value: object): boolean {
    return hasLifetime(value) || (this.#byValue.size > 0 && !!this.#byValue.get(value)?.holding);
  }

  /** The handle for any value. It lasts only if it is then kept or lent. */
  handleTo(value: object, receiver?: object): Kept {
    const known = this.#byValue.get(value);
    return known && known.receiver === receiver ? known : this.#add(value, receiver, true);
  }

  /** Takes charge of it. Returns false if it already has. */
  keep(kept: Kept, name: string): boolean {
    if (kept.holding) return false;
    const { value } = kept;
    kept.holding = this.#holdings().keep(name, isDisposable(value) ? value : closerOf(value));
    return true;
  }

  /** Makes the handle to something that is someone else's last as long as `loans` do. */
  lend(kept: Kept, loans: Loans): Kept {
    if (!kept.holding && !loans.has(kept)) {
      loans.add(kept);
      kept.lenders++;
    }
    return kept;
  }

  endLoans(loans: Loans): void {
    for (const kept of loans) {
      loans.delete(kept);
      if (--kept.lenders === 0 && !kept.holding) this.#forget(kept);
    }
  }

  /** What to close in order to release a handle, if it is still known. */
  remove(id: number): Holding | undefined {
    const kept = this.#byId.get(id);
    if (!kept) return undefined;
    // The caller's word goes, even for an object that was only lent.
    if (!kept.holding && !hasLifetime(kept.value)) return undefined;
    this.keep(kept, 'handle');
    this.#forget(kept);
    return kept.holding;
  }

  /** Releases a handle with no caller to wait for that. */
  discard(id: number): void {
    const holding = this.remove(id);
    if (holding) this.#holdings().discard(holding);
  }

  #add(value: object, receiver: object | undefined, isFindable: boolean): Kept {
    const kept = new Kept(++this.#lastId, value, receiver);
    this.#byId.set(kept.id, kept);
    if (isFindable) this.#byValue.set(value, kept);
    return kept;
  }

  #forget(kept: Kept): void {
    this.#byId.delete(kept.id);
    if (this.#byValue.get(kept.value) === kept) this.#byValue.delete(kept.value);
    if (kept.loans) this.endLoans(kept.loans);
    kept.byProperty?.forEach((loans) => this.endLoans(loans));
  }
}
