import { isObject } from '../../errors/checks.js';
import { closedError } from '../../errors/classes.js';
import { acquire } from '../../scope/acquire.js';
import { disposalOf } from '../../scope/cleanup.js';
import { closeAsync } from '../../scope/close.js';
import { Lifetime } from '../../scope/lifetime.js';
import { own } from '../../scope/ownership.js';
import { report } from '../../scope/report.js';
import type { Resource } from '../../scope/types.js';
import type { Reference } from '../wire/format.js';

/** An object that the caller has a handle to. */
export class Kept {
  readonly id: number;
  readonly value: object;
  /** Absent while the object is only lent: a property of another, or an argument of a callback. */
  lifetime: Lifetime | undefined;
  /** What was lent through it, and is forgotten with it. */
  readonly loans: Kept[] = [];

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
            const kept = this.#add(isObject(value) ? value : { value });
            kept.lifetime = lifetime;
            resolve(kept);
          },
        },
      );
    });
  }

  /** Takes charge of a result, if it is disposable. Notes in `taken` what was not yet in its charge. */
  keep(value: object, name: string, taken: Kept[]): Kept | undefined {
    const kept = this.lend(value, []);
    if (kept && !kept.lifetime) {
      kept.lifetime = new Lifetime('resource', name, this.root).takeTurn();
      own(kept.lifetime, value);
      taken.push(kept);
    }
    return kept;
  }

  /** Gives a handle to a disposable that is someone else's. Notes in `loans` what is new. */
  lend(value: object, loans: Kept[]): Kept | undefined {
    let kept = this.#byValue.get(value);
    if (!kept && typeof value === 'object' && disposalOf(value))
      loans.push((kept = this.#add(value)));
    return kept;
  }

  endLoans(loans: readonly Kept[]): void {
    for (const kept of loans) if (!kept.lifetime) this.#forget(kept);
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

  #add(value: object): Kept {
    const kept = new Kept(++this.#lastId, value);
    this.#byId.set(kept.id, kept);
    if (!this.#byValue.has(value)) this.#byValue.set(value, kept);
    return kept;
  }

  #forget(kept: Kept): void {
    this.#byId.delete(kept.id);
    if (this.#byValue.get(kept.value) === kept) this.#byValue.delete(kept.value);
    this.endLoans(kept.loans.splice(0));
  }
}
