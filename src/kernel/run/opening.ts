import { claim } from '../close/claims.js';
import { cancelled, type Ending } from '../failure/ending.js';
import { report } from '../failure/report.js';
import { Lifetime, type Label } from '../tree/lifetime.js';
import { takeTurn } from '../tree/lists.js';
import { ABANDONED, enter, EXPIRED } from './cancellation.js';
import { Job, type Client } from './job.js';

/** One try at opening a resource. Its lifetime goes on the owner's stack if the function returns. */
export class Opening<T> extends Job<T> {
  #isBrokenOff = false;

  constructor(owner: Lifetime, label: Label, client: Client<T>) {
    super(new Lifetime('resource', label, owner), client);
    enter(this.lifetime, owner);
  }

  /** Its value would never be handed out, so after a deadline it is not worth waiting for. */
  admit(pressure: number): number {
    return pressure & EXPIRED ? pressure | ABANDONED : pressure;
  }

  override pressed(): void {
    super.pressed();
    // One that is abandoned is answered by its rollback, or by the deadline that began that.
    if (this.holdsUpCaller) this.answerSoon();
  }

  willBeBrokenOff(): void {
    this.#isBrokenOff = true;
  }

  /**
   * A client that is disconnected in mid-connect throws an error of its own. No value is wanted any
   * more, so that fails nothing. It may be a real one all the same, so it is reported.
   */
  protected override failed(error: unknown): Ending<T> {
    if (!this.#isBrokenOff) return super.failed(error);
    report(this.lifetime, error);
    return cancelled(this.lifetime.cancellation?.reason);
  }

  protected returned(value: T): void {
    const { lifetime } = this;
    claim(lifetime, value);
    if (!this.isRunning) return;
    if (lifetime.cancellation) return this.end(cancelled(lifetime.cancellation.reason));
    takeTurn(lifetime, lifetime.parent as Lifetime);
    this.finish({ status: 'returned', value });
  }
}
