import { checkDuration, checkFunction, checkName, checkPolicy } from '../errors/checks.js';
import { closedError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  cleanUpNow,
  closeAsync,
  declareUse,
  DONE,
  Failure,
  graceIn,
  refusal,
  report,
  rest,
  rouse,
  stackLifetime,
  type Lifetime,
  type Supervisor,
} from '../kernel/index.js';
import { Queue, toArray } from '../list.js';
import type { ScopeOf } from '../scope/types.js';
import { captureContext } from '../time/context.js';
import { Deferred } from '../time/deferred.js';
import type { ScopeSnapshot } from '../types.js';
import { valueBehind } from './holder.js';
import { holdersOf, leasesOn, type Lent } from './lease.js';
import type { LeaseOptions } from './types.js';

export const LEASE_CHECKS = {
  name: checkName,
  timeout: checkDuration,
  retry: checkPolicy,
  onError: checkFunction,
  idleTimeout: checkDuration,
  maxAge: (what: string, value: unknown): unknown =>
    typeof value === 'function' || checkDuration(what, value),
};

/** The lazy, map or pool in front of a lender. */
export interface Front {
  readonly kind: 'lazy' | 'pool';
  readonly label: { readonly name: string };
  readonly scopeOf: ScopeOf;
  state?(): ScopeSnapshot['state'];
  /** Told that its disposal has begun. */
  willClose?(): void;
}

/** The stable node behind a lazy, a map or a pool. Its values open as resources in it. */
export class Lender<T> implements Supervisor {
  readonly lifetime: Lifetime;
  readonly options: LeaseOptions<T>;
  readonly scopeOf: ScopeOf;
  /** Shared work belongs to no one caller, so it runs where the lender was made. */
  readonly inContext = captureContext();
  /** Every value, from the start of its opening to the end of its release. */
  readonly values = new Queue<Lent>();
  /** How many values have opened and are not being released. */
  open = 0;
  /** How many values have a holder. */
  leased = 0;
  readonly #front: Front;
  #openings = 0;
  #returned: Deferred<void> | undefined;

  constructor(front: Front, options: LeaseOptions<T> | undefined, owner?: Lifetime) {
    this.options = { ...options };
    this.scopeOf = front.scopeOf;
    this.#front = front;
    const setup = { supervisor: this, onError: options?.onError };
    this.lifetime = stackLifetime(front.kind, options?.name ?? front.label, owner, setup);
  }

  get state(): ScopeSnapshot['state'] {
    return this.#front.state?.() ?? 'open';
  }

  /** A closing owner lets it open nothing more, unless that is for work which is to finish. */
  get canOpen(): boolean {
    const { isOpen, parent } = this.lifetime;
    return isOpen && (!parent || parent.isOpen || graceIn(parent) !== undefined);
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
    if (!this.lifetime.isOpen) return Promise.reject(this.disposedError());
    if (!holder.isOpen) return Promise.reject(refusal(holder, 'take a lease'));
    return holder.cancellation && Promise.reject(holder.cancellation.reason);
  }

  /** An owner waits for an opening first, and then releases the value in the order of opening. */
  countOpening(change: 1 | -1): void {
    this.#openings += change;
    if (this.#openings === 0) rest(this.lifetime);
    else if (change === 1) rouse(this.lifetime);
  }

  countLeased(change: 1 | -1): void {
    this.leased += change;
    if (this.leased === 0) this.#returned?.resolve();
  }

  holders(): Lifetime[] {
    return holdersOf(toArray(this.values.newest));
  }

  /** The leases that were taken before it had an owner must end before its turn too. */
  gotOwner(): void {
    for (const lease of leasesOn(toArray(this.values.newest))) {
      declareUse(this.lifetime, lease.holder, lease);
    }
  }

  taskFailed(error: unknown, source: Lifetime, resource: Lifetime | undefined): void {
    (valueBehind(resource) as Lent | undefined)?.fail(Failure.of(error));
    report(source, error);
  }

  dispose(): Promise<void> {
    return closeAsync(this.lifetime, DONE);
  }

  willClose(): void {
    this.#front.willClose?.();
    // A free value may be what holds a lease on another, so none can wait for the leases to end.
    const isLeftToClose = this.leased === 0;
    for (const value of toArray(this.values.newest)) value.withdraw(isLeftToClose);
    if (this.leased === 0) return;
    const { promise } = (this.#returned = new Deferred());
    cleanUpNow(this.lifetime, undefined, () => promise);
  }

  closed(): void {
    for (const value of toArray(this.values.newest)) value.end();
  }
}
