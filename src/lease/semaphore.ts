import { checkCount, checkName, checkOptions } from '../errors/checks.js';
import { afterAbandoned, register, type Lifetime } from '../kernel/index.js';
import { Queue, type Linked } from '../list.js';
import type { Scope } from '../scope/scope.js';
import { unwatch, watch, type Watched } from '../time/microtasks.js';
import { holderFor, refuseHolder } from './holder.js';
import { dateLeases, Lease, type Leasable } from './lease.js';
import type { LeaseStats, SemaphoreOptions } from './types.js';
import { WAIT_CHECKS, Waitlist, type Lending } from './waitlist.js';

/** A permit that is out. It has one lease. */
class Permit implements Leasable, Watched {
  watchIndex = -1;
  older: Linked | undefined;
  newer: Linked | undefined;
  readonly phase = 'open';
  lastLease: Lease | undefined;
  readonly #permits: Permits;

  constructor(permits: Permits) {
    this.#permits = permits;
  }

  get name(): string {
    return this.#permits.lifetime.name;
  }

  provedSlow(): void {
    dateLeases(this);
  }

  /** A pool can replace what abandoned work still uses, but a permit stands for that very work. */
  takeBack({ holder }: Lease): void {
    afterAbandoned(holder, () => this.#permits.takeBack(this));
  }
}

/** The permits of a semaphore. */
class Permits implements Lending {
  readonly lifetime: Lending['lifetime'];
  readonly open: number;
  readonly values = new Queue<Permit>();
  readonly attempts = [];
  readonly waitlist: Waitlist<void>;

  constructor(count: number, options: SemaphoreOptions | undefined) {
    this.lifetime = { name: options?.name ?? 'semaphore', kind: 'semaphore' };
    this.open = count;
    this.waitlist = new Waitlist(this, count, options);
  }

  get leased(): number {
    return this.values.size;
  }

  lease(holder: Lifetime): Promise<void> {
    const { waitlist } = this;
    if (waitlist.hasRoom) return Promise.resolve(this.lend(holder));
    return waitlist.admit(waitlist.join(holder));
  }

  lend(holder: Lifetime): void {
    const permit = new Permit(this);
    this.values.add(permit);
    register(holder, new Lease(permit, holder));
    watch(permit);
    this.waitlist.refuseDeadlockedBy(holder);
  }

  takeBack(permit: Permit): void {
    unwatch(permit);
    this.values.delete(permit);
    this.waitlist.serve(this);
  }
}

/**
 * Lets only so many scopes into some work at a time. With one permit it is a lock. Borrowers are
 * served in order, and a wait that lasts too long names the holders. It needs no disposal.
 *
 * @example
 * ```typescript
 * import { Scope, Semaphore } from 'tenure';
 *
 * const reports = new Semaphore(2, { name: 'reports', maxWaiting: 20 });
 * await Scope.run(async (scope) => {
 *   await reports.lease(scope);
 *   console.log(reports.stats.leased);
 * }); // the permit goes back
 * ```
 */
export class Semaphore {
  readonly #permits: Permits;

  /** Makes a semaphore with so many permits. */
  constructor(permits: number, options?: SemaphoreOptions) {
    checkCount('permits', permits);
    checkOptions(options, { name: checkName, ...WAIT_CHECKS });
    this.#permits = new Permits(permits, options);
  }

  /**
   * Takes a permit until `scope` closes, or if a deadline has abandoned work in that scope, until
   * that work really ends. It is bound, so it is a resource too: `scope.acquire(lock.lease)`.
   */
  readonly lease = (scope: Scope): Promise<void> => {
    const holder = holderFor(scope);
    return refuseHolder(holder) ?? this.#permits.lease(holder);
  };

  /** How the semaphore stands right now. */
  get stats(): LeaseStats {
    return this.#permits.waitlist.stats;
  }
}
