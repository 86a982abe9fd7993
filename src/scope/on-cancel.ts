import { CancelListener, cleanUpNow, type Lifetime } from '../kernel/index.js';
import { aliasDispose } from '../symbols.js';

/** What `scope.onCancel` gives. */
export class CancelAction implements Disposable {
  readonly #listener: CancelListener | undefined;

  constructor(lifetime: Lifetime, action: () => unknown) {
    // The owner is another lifetime if this one was moved meanwhile.
    const run = (owner: Lifetime): void => cleanUpNow(owner, action.name || 'onCancel', action);
    if (lifetime.cancellation) run(lifetime);
    else this.#listener = new CancelListener(lifetime, (_, owner) => run(owner));
  }

  dispose(): void {
    this.#listener?.stop();
  }

  declare [Symbol.dispose]: () => void;

  static {
    aliasDispose(this.prototype, 'dispose');
  }
}
