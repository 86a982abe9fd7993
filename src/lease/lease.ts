import { Cleanup, entriesIn, type Lifetime } from '../kernel/index.js';
import type { Linked } from '../list.js';

/** A value or a permit, as its leases and its borrowers see it. */
export interface Leasable extends Linked {
  readonly name: string;
  readonly phase: 'opening' | 'open' | 'retired' | 'releasing' | 'released';
  /** Whether `validate` is being asked about it. */
  readonly isInCheck?: boolean;
  readonly value?: unknown;
  lastLease: Lease | undefined;
  takeBack(lease: Lease): void;
  invalidate?(): void;
  taint?(): void;
}

const nothing = (): void => {};

/** One scope's hold on a value, which ends when its turn comes on that scope's stack. */
export class Lease extends Cleanup {
  readonly of: Leasable;
  /** Whose stack it is on. */
  holder: Lifetime;
  /** When it began. It is set after the microtasks: the clock is too dear for a shorter lease. */
  since: number | undefined;
  /** Whether it lasts as long as a transaction, though its value is retired. */
  isKept = false;
  /** Its neighbours among the leases of its value. `older` and `newer` are those on the stack. */
  earlier: Lease | undefined;
  #later: Lease | undefined;
  #hasRun = false;

  constructor(of: Leasable, holder: Lifetime) {
    super('defer', nothing);
    this.of = of;
    this.holder = holder;
    this.earlier = of.lastLease;
    if (this.earlier) this.earlier.#later = this;
    of.lastLease = this;
  }

  override get name(): string {
    return `lease on ${this.of.name}`;
  }

  override isLeaseOn(value: object): boolean {
    return this.of.value === value;
  }

  override movedTo(heir: Lifetime): void {
    this.holder = heir;
  }

  override run(): void {
    // A close that was written off may come to it after all.
    if (this.#hasRun) return;
    this.#hasRun = true;
    this.of.takeBack(this);
  }

  end(): void {
    const { earlier } = this;
    if (earlier) earlier.#later = this.#later;
    if (this.#later) this.#later.earlier = earlier;
    else this.of.lastLease = earlier;
  }
}

/** Notes when the leases began that have outlasted the microtasks. */
export function dateLeases({ lastLease }: Leasable): void {
  for (let lease = lastLease; lease && lease.since === undefined; lease = lease.earlier) {
    lease.since = Date.now();
  }
}

export function leasesOn(values: Iterable<Leasable>): Lease[] {
  const leases = [];
  for (const { lastLease } of values) {
    for (let lease = lastLease; lease; lease = lease.earlier) leases.push(lease);
  }
  return leases;
}

export function holdersOf(values: Iterable<Leasable>): Lifetime[] {
  return leasesOn(values).map(({ holder }) => holder);
}

/** The leases that are held in a lifetime. */
export function leasesIn(lifetime: Lifetime): Lease[] {
  return [...entriesIn([lifetime])].filter((entry) => entry instanceof Lease);
}
