import { closedError } from '../../errors/classes.js';
import { acquire } from '../../scope/acquire.js';
import { disposalOf } from '../../scope/cleanup.js';
import { closeAsync } from '../../scope/close.js';
import { Lifetime } from '../../scope/lifetime.js';
import { own } from '../../scope/ownership.js';
import { report } from '../../scope/report.js';
import type { Resource } from '../../scope/types.js';
import type { Reference } from '../wire/format.js';

/** What one call or handle has lent. */
export type Loans = Set<Kept>;

/** An object that the caller has a handle to. */
export class Kept {
  readonly id: number;
  readonly value: object;
  /** Absent while the object is only lent: a property of another, or an argument of a callback. */
  lifetime: Lifetime | undefined;
  /** What was lent through it, and is forgotten with it. */
  readonly loans: Loans = new Set();
  /** How many calls and handles have lent it. */
  lenders = 0;

  constructor(id: number, value: object) {
    this.id = id;
    this.value = value;
  }

  get reference(): Reference {
    return this.lifetime ? this.id : -this.id;
  }
}

/** The objects behind the caller's handles. Each is a resource of one scope, the root. */
export class Store {
  readonly root: Lifetime;
  /** The module's own disposables, which are lent for good. */
  readonly moduleLoans: Loans = new Set();
  readonly #byId = new Map<number, Kept>();
  readonly #byValue = new Map<object, Kept>();
  #lastId = 0;

  constructor(root: Lifetime) {
    this.root = root;
  }

  get(id: number): Kept {
    const kept = this.#byId.get(id);
    if (kept) return kept;
    throw closedError('The handle is no longer valid: the call or handle that lent it has ended.');
  }

  /** Opens a resource. Each opening gets a handle of its own, even to the same object. */
  acquire(name: string, resource: Resource<unknown>, signal: AbortSignal): Promise<Kept> {
    return new Promise((resolve, reject) => {
      acquire(
        this.root,
        name,
        resource,
        { signal },
        {
          answer: (ending, lifetime) => {
            if (ending.status !== 'returned') return reject(ending.error);
            const { value } = ending;
            const kept = this.#add(typeof value === 'object' && value ? value : { value });
            kept.lifetime = lifetime;
            resolve(kept);
          },
        },
      );
    });
  }

  /**
   * Takes charge of a result, if it is disposable. Notes in `taken` what was not yet in its charge.
   */
  keep(value: object, name: string, taken: Kept[]): Kept | undefined {
    const kept = this.#find(value);
    if (kept && !kept.lifetime) {
      kept.lifetime = new Lifetime('resource', name, this.root).takeTurn();
      own(kept.lifetime, value);
      taken.push(kept);
    }
    return kept;
  }

  /** Gives a handle to a disposable that is someone else's, for as long as `loans` last. */
  lend(value: object, loans: Loans): Kept | undefined {
    const kept = this.#find(value);
    if (kept && !kept.lifetime && !loans.has(kept)) {
      loans.add(kept);
      kept.lenders++;
    }
    return kept;
  }

  endLoans(loans: Loans): void {
    for (const kept of loans) {
      loans.delete(kept);
      if (--kept.lenders === 0 && !kept.lifetime) this.#forget(kept);
    }
  }

  /** What to close in order to release a handle, if it is still known. */
  remove(id: number): Lifetime | undefined {
    const kept = this.#byId.get(id);
    if (!kept) return undefined;
    // The caller's word goes, even for an object that was only lent.
    if (!kept.lifetime) this.keep(kept.value, 'handle', []);
    this.#forget(kept);
    return kept.lifetime;
  }

  /** Releases what the caller will never get a handle to. */
  discard(taken: readonly Kept[]): void {
    for (const { id } of taken.toReversed()) {
      const lifetime = this.remove(id) as Lifetime;
      closeAsync(lifetime).catch((error: unknown) => report(lifetime, error));
    }
  }

  #find(value: object): Kept | undefined {
    if (typeof value !== 'object' || !disposalOf(value)) return undefined;
    return this.#byValue.get(value) ?? this.#add(value);
  }

  #add(value: object): Kept {
    const kept = new Kept(++this.#lastId, value);
    this.#byId.set(kept.id, kept);
    if (!this.#byValue.has(value) && disposalOf(value)) this.#byValue.set(value, kept);
    return kept;
  }

  #forget(kept: Kept): void {
    this.#byId.delete(kept.id);
    if (this.#byValue.get(kept.value) === kept) this.#byValue.delete(kept.value);
    this.endLoans(kept.loans);
  }
}
