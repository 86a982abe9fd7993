import { ABANDONED, enter, EXPIRED } from './cancellation.js';
import { claim, heldBy } from './claims.js';
import { cancelled, Failed, type Ending, type Fault } from './ending.js';
import { handOn } from './escalate.js';
import { Job, type Client } from './job.js';
import { Lifetime, type Label } from './lifetime.js';
import { report } from './report.js';
import { takeTurn } from './tree.js';

/** One try at opening a resource. Its lifetime goes on the owner's stack if the function returns. */
export class Opening<T> extends Job<T> {
  /** What its abandonment released, and so must not be released again if the function returns it. */
  #released: Set<unknown> | undefined;
  #isBrokenOff = false;

  constructor(owner: Lifetime, label: Label, client: Client<T>) {
    super(new Lifetime('resource', label, owner), client);
    enter(this.lifetime, owner);
  }

  get grace(): undefined {
    return undefined;
  }

  /** Its value would never be handed out, so after a deadline it is not worth waiting for. */
  admit(pressure: number): number {
    return pressure & EXPIRED ? pressure | ABANDONED : pressure;
  }

  override pressed(): void {
    super.pressed();
    if (!this.isRunning) return;
    // Now, since an inner opening may be abandoned, and release its values, before this one is.
    if (this.lifetime.pressure & ABANDONED) this.#released ??= heldBy(this.lifetime);
    this.answerSoon();
  }

  override abandon(): void {
    if (this.isRunning) this.#released = heldBy(this.lifetime, this.#released);
    super.abandon();
  }

  willBeBrokenOff(): void {
    this.#isBrokenOff = true;
  }

  /**
   * A client that is disconnected in mid-connect throws an error of its own. No value is wanted any
   * more, so that fails nothing. It may be a real one all the same, so it is reported.
   */
  protected override failed(failure: Fault | Failed): Ending<T> | Fault {
    if (!this.#isBrokenOff || failure instanceof Failed) return failure;
    report(this.lifetime, failure.error);
    return cancelled(this.lifetime.cancellation?.reason);
  }

  protected returned(value: T): void {
    const { lifetime } = this;
    if (this.isRunning || !this.#released?.has(value)) claim(lifetime, value);
    if (!this.isRunning) return;
    if (lifetime.cancellation) return this.end(cancelled(lifetime.cancellation.reason));
    takeTurn(lifetime, lifetime.parent as Lifetime);
    this.finish({ status: 'returned', value });
  }

  protected failedLate(failed: Failed): void {
    handOn(this.lifetime, failed);
  }
}
