import { cleanUpNow, whenCancelled, type Lifetime } from '../kernel/index.js';
import { aliasDispose } from '../symbols.js';
import type { Stop } from '../time/timer.js';

/** What `scope.onCancel` gives. */
export class CancelAction implements Disposable {
  readonly #withdraw: Stop | undefined;

  constructor(lifetime: Lifetime, action: () => unknown) {
    // The owner is another lifetime if this one was moved meanwhile.
    const run = (owner: Lifetime): void => cleanUpNow(owner, action.name || 'onCancel', action);
    if (lifetime.cancellation) run(lifetime);
    else this.#withdraw = whenCancelled(lifetime, (_, owner) => run(owner));
  }

  dispose(): void {
    this.#withdraw?.();
  }

  declare [Symbol.dispose]: () => void;

  static {
    aliasDispose(this.prototype, 'dispose');
  }
}
