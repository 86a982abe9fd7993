import { cleanUpNow, whenCancelled, type Lifetime } from '../kernel/index.js';
import { aliasDispose } from '../symbols.js';
import type { Stop } from '../time/timer.js';

/** What `scope.onCancel` gives. */
export class CancelAction implements Disposable {
  readonly #withdraw: Stop | undefined;

  constructor(lifetime: Lifetime, action: () => unknown) {
    const run = (): void => cleanUpNow(lifetime, action.name || 'onCancel', action);
    if (lifetime.cancellation) run();
    else this.#withdraw = whenCancelled(lifetime, run);
  }

  dispose(): void {
    this.#withdraw?.();
  }

  declare [Symbol.dispose]: () => void;

  static {
    aliasDispose(this.prototype, 'dispose');
  }
}
