import { Cleanup, type Lifetime, type Verdict } from '../kernel/index.js';
import type { Linked } from '../list.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';

/** A value, as its leases and its lender see it. */
export interface Lent extends Linked {
  readonly lifetime: Lifetime | undefined;
  /** In no order. */
  readonly leases: readonly Lease[];
  takeBack(lease: Lease): void;
  fail(failure: Verdict): void;
  /** Takes it out of use, and leaves its release to the lender's close. */
  withdraw(): void;
  /** Told that it has been released. */
  end(): void;
}

const nothing = (): void => {};

/** One scope's hold on a value, which ends when its turn comes on that scope's stack. */
export class Lease extends Cleanup implements Watched {
  slot = -1;
  readonly holder: Lifetime;
  /** When it began, to within one turn: the clock is too dear for a lease that lasts no longer. */
  since: number | undefined;
  /** Its index among the leases of its value. */
  index = 0;
  readonly #of: Lent;

  constructor(of: Lent, holder: Lifetime) {
    super('defer', nothing);
    this.#of = of;
    this.holder = holder;
    watch(this);
  }

  provedSlow(): void {
    this.since = Date.now();
  }

  override get name(): string {
    return `lease on ${this.#of.lifetime?.parent?.name}`;
  }

  override run(): void {
    unwatch(this);
    this.#of.takeBack(this);
  }
}

export function leasesOn(values: Iterable<Lent>): Lease[] {
  return [...values].flatMap(({ leases }) => leases);
}

export function holdersOf(values: Iterable<Lent>): Lifetime[] {
  return leasesOn(values).map(({ holder }) => holder);
}
