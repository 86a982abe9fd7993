import { closedError } from '../../errors/classes.js';
import type { Resource } from '../../index.js';
import type { Reference } from '../wire/format.js';
import { isDisposable, type Holding, type Holdings } from './holdings.js';

/** What one call or handle has lent. */
export type Loans = Set<Kept>;

/** An object that the caller has a handle to. */
export class Kept {
  readonly id: number;
  readonly value: object;
  /** Absent while the object is only lent: a property of another, or an argument of a callback. */
  holding: Holding | undefined;
  /** What was lent through it, and is forgotten with it. */
  readonly loans: Loans = new Set();
  /** How many calls and handles have lent it. */
  lenders = 0;

  constructor(id: number, value: object) {
    this.id = id;
    this.value = value;
  }

  get reference(): Reference {
    return this.holding ? this.id : -this.id;
  }
}

/** The objects behind the caller's handles. */
export class Store {
  /** The module's own disposables, which are lent for good. */
  readonly moduleLoans: Loans = new Set();
  readonly #holdings: Holdings;
  readonly #byId = new Map<number, Kept>();
  readonly #byValue = new Map<object, Kept>();
  #lastId = 0;

  constructor(holdings: Holdings) {
    this.#holdings = holdings;
  }

  get(id: number): Kept {
    const kept = this.#byId.get(id);
    if (kept) return kept;
    throw closedError('The handle is no longer valid: the call or handle that lent it has ended.');
  }

  /** Opens a resource. Each opening gets a handle of its own, even to the same object. */
  acquire(name: string, resource: Resource<unknown>, signal: AbortSignal): Promise<Kept> {
    return this.#holdings.acquire(name, resource, signal, (value, holding) => {
      const kept = this.#add(typeof value === 'object' && value ? value : { value });
      kept.holding = holding;
      return kept;
    });
  }

  /**
   * Takes charge of a result, if it is disposable. Notes in `taken` what was not yet in its charge.
   */
  keep(value: object, name: string, taken: Kept[]): Kept | undefined {
    const kept = this.#find(value);
    if (kept && !kept.holding) {
      kept.holding = this.#holdings.keep(name, value);
      taken.push(kept);
    }
    return kept;
  }

  /** Gives a handle to a disposable that is someone else's, for as long as `loans` last. */
  lend(value: object, loans: Loans): Kept | undefined {
    const kept = this.#find(value);
    if (kept && !kept.holding && !loans.has(kept)) {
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
    if (!kept.holding) this.keep(kept.value, 'handle', []);
    this.#forget(kept);
    return kept.holding;
  }

  /** Releases what the caller will never get a handle to. */
  discard(taken: readonly Kept[]): void {
    for (const { id } of taken.toReversed()) this.#holdings.discard(this.remove(id) as Holding);
  }

  #find(value: object): Kept | undefined {
    if (typeof value !== 'object' || !isDisposable(value)) return undefined;
    return this.#byValue.get(value) ?? this.#add(value);
  }

  #add(value: object): Kept {
    const kept = new Kept(++this.#lastId, value);
    this.#byId.set(kept.id, kept);
    if (!this.#byValue.has(value) && isDisposable(value)) this.#byValue.set(value, kept);
    return kept;
  }

  #forget(kept: Kept): void {
    this.#byId.delete(kept.id);
    if (this.#byValue.get(kept.value) === kept) this.#byValue.delete(kept.value);
    this.endLoans(kept.loans);
  }
}
