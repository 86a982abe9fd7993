import { checkDuration } from '../errors/checks.js';
import { Failure } from '../kernel/index.js';
import type { Context } from '../time/context.js';
import { Countdown } from '../time/countdown.js';
import type { LeaseOptions } from './types.js';

/** How long an open value may last, by its own `maxAge` and `idleTimeout`. */
export class Lifespan {
  readonly age: Countdown | undefined;
  readonly idleness: Countdown | undefined;
  readonly #value: { readonly isNeeded: boolean };

  constructor(
    value: { readonly isNeeded: boolean; retire(): void },
    maxAge: number,
    idleTimeout: number,
    inContext: Context,
  ) {
    const retireIfIdle = (): unknown => value.isNeeded || value.retire();
    if (maxAge < Infinity) this.age = new Countdown(maxAge, () => value.retire(), inContext);
    if (idleTimeout < Infinity) this.idleness = new Countdown(idleTimeout, retireIfIdle, inContext);
    this.#value = value;
  }

  get isOver(): boolean {
    const { age, idleness } = this;
    if (age && age.left <= 0) return true;
    return idleness !== undefined && !this.#value.isNeeded && idleness.left <= 0;
  }

  stop(): void {
    this.age?.stop();
    this.idleness?.stop();
  }
}

export function maxAgeOf<T>(value: T, { maxAge = Infinity }: LeaseOptions<T>): number | Failure {
  try {
    const ms = typeof maxAge === 'function' ? maxAge(value) : maxAge;
    // A token's time left can be less than nothing.
    if (typeof ms === 'number' && ms < 0) return 0;
    checkDuration('The result of maxAge', ms);
    return ms;
  } catch (error) {
    return Failure.of(error);
  }
}
