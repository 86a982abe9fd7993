import {
  checkDuration,
  checkFunction,
  checkName,
  checkPolicy,
  checkScope,
} from '../errors/checks.js';
import { closedError } from '../errors/classes.js';
import { plain } from '../errors/text.js';
import {
  cleanUpNow,
  closeAsync,
  DONE,
  fault,
  follow,
  graceIn,
  lifetimeOf,
  openLifetime,
  refusal,
  report,
  rest,
  rouse,
  stackLifetime,
  type Label,
  type Lifetime,
  type ScopeSnapshot,
  type Supervisor,
  type Verdict,
} from '../kernel/index.js';
import type { Linked } from '../list.js';
import type { Scope } from '../scope/scope.js';
import type { Face } from '../scope/types.js';
import { captureContext } from '../time/context.js';
import { Deferred } from '../time/deferred.js';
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

/** One scope's hold on a value. */
export interface Lease extends Linked {
  readonly holder: Lifetime;
  readonly since: number;
}

/** What a lender needs of each of its values. */
export interface Lent {
  readonly lifetime: Lifetime | undefined;
  /** Newest first. */
  readonly leases: Lease[];
  holders(most?: number): Lifetime[];
  fail(failure: Verdict): void;
  /** Takes it out of use, and leaves its release to the lender's close. */
  withdraw(): void;
  forget(): void;
}

/** The lazy, map or pool in front of a lender. */
export interface Front {
  readonly kind: 'lazy' | 'pool';
  readonly label: Label;
  readonly face: Face;
  state?(): ScopeSnapshot['state'];
  /** Told that its disposal has begun. */
  willClose?(): void;
}

/** The stable node behind a lazy, a map or a pool. Its values open as resources in it. */
export class Lender<T> implements Supervisor {
  readonly lifetime: Lifetime;
  readonly options: LeaseOptions<T>;
  readonly face: Face;
  /** Shared work belongs to no one caller, so it runs where the lender was made. */
  readonly inContext = captureContext();
  /** Every value, from the start of its opening to the end of its release. */
  readonly values = new Set<Lent>();
  /** How many values have opened and are not being released, and how many are being released. */
  open = 0;
  releasing = 0;
  /** How many values have a holder. */
  leased = 0;
  readonly #front: Front;
  #openings = 0;
  #returned: Deferred<void> | undefined;

  constructor(front: Front, options: LeaseOptions<T> | undefined, owner?: Lifetime) {
    this.options = { ...options };
    this.face = front.face;
    this.#front = front;
    const blueprint = { supervisor: this, onError: options?.onError };
    this.lifetime = stackLifetime(front.kind, options?.name ?? front.label, owner, blueprint);
  }

  get state(): ScopeSnapshot['state'] {
    return this.#front.state?.() ?? 'open';
  }

  /** A closing owner lets it open nothing more, unless that is for work which is to finish. */
  get canOpen(): boolean {
    const { disposed, parent } = this.lifetime;
    return !disposed && (!parent?.disposed || graceIn(parent) !== undefined);
  }

  disposedError(): Error {
    const { name, parent } = this.lifetime;
    const advice =
      parent?.closing &&
      ` To keep it open for a resource or cleanup of "${plain(parent.name)}", call get(scope) ` +
        'with the scope of that resource before the close begins.';
    return closedError(`"${plain(name)}" is disposed, and cannot be used again.${advice || ''}`);
  }

  /** Why `holder` cannot take a lease, if it cannot. */
  refuse(holder: Lifetime): Promise<never> | undefined {
    if (this.lifetime.disposed) return Promise.reject(this.disposedError());
    if (holder.disposed) return Promise.reject(refusal(holder, 'take a lease'));
    return holder.cancellation && Promise.reject(holder.cancellation.reason);
  }

  /** An owner waits for an opening first, and then releases the value in the order of opening. */
  countOpening(change: 1 | -1): void {
    this.#openings += change;
    if (this.#openings === 0) rest(this.lifetime);
    else rouse(this.lifetime);
  }

  countLeased(change: 1 | -1): void {
    this.leased += change;
    if (this.leased === 0) this.#returned?.resolve();
  }

  holders(): Lifetime[] {
    return [...this.values].flatMap((value) => value.holders());
  }

  taskFailed(error: unknown, source: Lifetime, resource: Lifetime | undefined): void {
    for (const value of this.values) if (value.lifetime === resource) value.fail(fault(error));
    report(source, error);
  }

  dispose(): Promise<void> {
    return closeAsync(this.lifetime, DONE);
  }

  willClose(): void {
    this.#front.willClose?.();
    for (const value of this.values) value.withdraw();
    if (this.leased === 0) return;
    const { promise } = (this.#returned = new Deferred());
    cleanUpNow(this.lifetime, undefined, () => promise);
  }

  closed(): void {
    for (const value of this.values) value.forget();
  }
}

/** The lifetime that holds a lease for a scope, which may be of another copy of the library. */
export function holderFor(scope: Scope): Lifetime {
  const own = lifetimeOf(scope);
  if (own && !own.supervisor) return own;
  checkScope('scope', scope);
  const holder = openLifetime('scope', scope.inspect().name);
  follow(holder, scope.signal);
  if (!scope.disposed) scope.defer(() => closeAsync(holder));
  return holder;
}
