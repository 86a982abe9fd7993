import { combine, errorsOf } from '../../errors/combine.js';
import { close, report, stackLifetime, type Failure, type Lifetime } from '../../kernel/index.js';
import { NOTICE_AFTER, startTimer, type Stop } from '../../time/timer.js';

/**
 * Keeps the failure of a stream for a reader who may never come. It goes to `onError` when the owner
 * closes, or after a while, since an owner can live for months.
 */
export class Unheard {
  /** Absent once it has been heard or reported. */
  failure: Failure | undefined;
  readonly #stream: Lifetime;
  /** Its place on the owner's stack. */
  readonly #keeper: Lifetime;
  readonly #stopTimer: Stop;

  constructor(failure: Failure, stream: Lifetime) {
    const owner = stream.parent;
    this.failure = failure;
    this.#stream = stream;
    const supervisor = { closed: () => this.#report() };
    this.#keeper = stackLifetime('task', undefined, owner, { supervisor });
    this.#stopTimer = startTimer(NOTICE_AFTER, () => this.#end(), stream.settings.clock);
    if (!owner || owner.phase === 'closed') this.#end();
  }

  heard(): void {
    this.failure = undefined;
    this.#end();
  }

  #end(): void {
    close(this.#keeper, undefined, () => {});
  }

  #report(): void {
    const { failure } = this;
    this.failure = undefined;
    this.#stopTimer();
    if (!failure) return;
    // What the owner is about to throw has been heard.
    const ofOwner = [...(this.#keeper.parent?.failures ?? [])].flatMap(({ errors }) => errors);
    const thrown = new Set(ofOwner.flatMap(errorsOf));
    const rest = errorsOf(failure.error).filter((error) => !thrown.has(error));
    if (rest.length > 0) report(this.#stream, combine(rest));
  }
}
