import { Cleanup, type Lifetime, type Ending } from '../kernel/index.js';
import type { Linked } from '../list.js';

/** A value, as its leases and its lender see it. */
export interface Lent extends Linked {
  readonly lifetime: Lifetime | undefined;
  readonly lastLease: Lease | undefined;
  takeBack(lease: Lease): void;
  fail(failure: Ending): void;
  /** Takes it out of use, and leaves its release to the lender's close. */
  withdraw(isLeftToLender: boolean): void;
  /** Told that it has been released. */
  end(): void;
}

const nothing = (): void => {};

/** One scope's hold on a value, which ends when its turn comes on that scope's stack. */
export class Lease extends Cleanup {
  readonly holder: Lifetime;
  /** When it began. It is set after the microtasks: the clock is too dear for a shorter lease. */
  since: number | undefined;
  /** Its neighbours among the leases of its value. `older` and `newer` are those on the stack. */
  earlier: Lease | undefined;
  later: Lease | undefined;
  readonly #of: Lent;

  constructor(of: Lent, holder: Lifetime) {
    super('defer', nothing);
    this.#of = of;
    this.holder = holder;
  }

  override get name(): string {
    return `lease on ${this.#of.lifetime?.parent?.name}`;
  }

  override run(): void {
    this.#of.takeBack(this);
  }
}

export function leasesOn(values: Iterable<Lent>): Lease[] {
  const leases = [];
  for (const { lastLease } of values) {
    for (let lease = lastLease; lease; lease = lease.earlier) leases.push(lease);
  }
  return leases;
}

export function holdersOf(values: Iterable<Lent>): Lifetime[] {
  return leasesOn(values).map(({ holder }) => holder);
}
