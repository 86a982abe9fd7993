import { checkDuration, checkFunction, checkName, checkPolicy } from '../errors/checks.js';
import { closedError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  cleanUpNow,
  closeAsync,
  declareUse,
  DONE,
  Failure,
  stackLifetime,
  type Lifetime,
  type Supervisor,
} from '../kernel/index.js';
import { Queue, toArray } from '../list.js';
import { DROPS_WORK } from '../platform.js';
import type { ScopeOf } from '../scope/types.js';
import { captureContext } from '../time/context.js';
import { Deferred } from '../time/deferred.js';
import { refuseHolder } from './holder.js';
import { holdersOf, leasesOn, type Leasable } from './lease.js';
import { Pulses } from './pulses.js';
import type { LazyMapOptions, LeaseOptions } from './types.js';
import type { AttemptView, Lending } from './waitlist.js';

/** Milliseconds, or a function of the value that gives them. */
export function checkTime(what: string, value: unknown): void {
  if (typeof value !== 'function') checkDuration(what, value);
}

export const LEASE_CHECKS = {
  name: checkName,
  timeout: checkDuration,
  retry: checkPolicy,
  onError: checkFunction,
  closeTimeout: checkDuration,
  idleTimeout: checkDuration,
  maxAge: checkTime,
};

/** A value, as its lender sees it. */
interface ValueView extends Leasable {
  readonly lifetime: Lifetime;
  lenderWillClose(): void;
}

/** What a lazy, a map and a pool have in common: one node of the tree, with their values in it. */
export class Lender<T> implements Supervisor, Lending {
  readonly lifetime: Lifetime;
  readonly options: LeaseOptions<T> & Pick<LazyMapOptions<T>, 'refreshAfter'>;
  readonly scopeOf: ScopeOf;
  /** Shared work belongs to no one caller, so it runs where the lender was made. */
  readonly inContext = captureContext();
  /** Every value, from the start of its opening to the end of its release. */
  readonly values = new Queue<ValueView>();
  /** How many values have opened and are not being released. */
  open = 0;
  /** How many values have a holder. */
  leased = 0;
  readonly attempts = new Set<AttemptView>();
  readonly pulses = DROPS_WORK ? new Pulses() : undefined;
  /** Of a pool or a map. */
  readonly waitlist:
    { refuseAll(error: () => Error): void; refuseDeadlockedBy(holder: Lifetime): void } | undefined;
  /** Present if a lease was held when its close began. */
  #returned: Deferred<void> | undefined;

  constructor(
    kind: 'lazy' | 'pool',
    factory: { readonly name: string },
    options: LeaseOptions<T> | undefined,
    scopeOf: ScopeOf,
    owner?: Lifetime,
  ) {
    this.options = { ...options };
    this.scopeOf = scopeOf;
    const setup = { supervisor: this, onError: options?.onError };
    this.lifetime = stackLifetime(kind, options?.name ?? factory, owner, setup);
  }

  /** Whether its close waits for leases, and so cannot release its values newest first. */
  get awaitsLeases(): boolean {
    return this.#returned !== undefined;
  }

  /** Not once it, or the scope that made it, has begun to close. */
  get canRefresh(): boolean {
    return this.lifetime.isOpen && this.lifetime.parent?.isOpen !== false;
  }

  /** What an option comes to for a value, or why it comes to nothing. */
  timeFor(option: 'maxAge' | 'refreshAfter', value: T): number | Failure {
    const given = this.options[option];
    if (given === undefined) return Infinity;
    try {
      const ms = typeof given === 'function' ? given(value) : given;
      // A token's time left can be less than nothing.
      if (typeof ms === 'number' && ms < 0) return 0;
      checkDuration(`The result of ${option}`, ms);
      return ms;
    } catch (error) {
      return Failure.of(error);
    }
  }

  /** @param verb - The method that came too late. */
  disposedError(verb = 'lease'): Error {
    const { name, owner } = this.lifetime;
    const advice =
      owner?.closing &&
      ` To keep it open for a resource or cleanup of "${plain(owner.name)}", call ${verb}(scope) ` +
        'with the scope of that resource before the close begins.';
    return closedError(`"${plain(name)}" is disposed, and cannot be used again.${advice || ''}`);
  }

  /** Why `holder` cannot take a lease, if it cannot. */
  refuse(holder: Lifetime): Promise<never> | undefined {
    return this.lifetime.isOpen ? refuseHolder(holder) : Promise.reject(this.disposedError());
  }

  countLeased(change: 1 | -1): void {
    this.leased += change;
    if (this.leased === 0) this.#returned?.resolve();
  }

  holders(): Lifetime[] {
    return holdersOf(toArray(this.values.newest));
  }

  /** Has its owner end the leases that are out before it comes to this lender. */
  declareLeases(): void {
    for (const lease of leasesOn(toArray(this.values.newest))) {
      declareUse(this.lifetime, lease.holder, lease);
    }
  }

  openings(): Lifetime[] {
    const lifetimes = toArray(this.values.newest).map(({ lifetime }) => lifetime);
    return lifetimes.filter(({ parent }) => parent !== this.lifetime);
  }

  willClose(): void {
    this.waitlist?.refuseAll(() => this.disposedError());
    if (this.leased > 0) {
      const { promise } = (this.#returned = new Deferred());
      cleanUpNow(this.lifetime, undefined, () => promise);
    }
    for (const value of toArray(this.values.newest)) value.lenderWillClose();
  }

  dispose(): Promise<void> {
    const closing = closeAsync(this.lifetime, DONE);
    return this.pulses ? closing.finally(this.pulses.watch()) : closing;
  }
}
