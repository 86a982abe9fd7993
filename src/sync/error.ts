import { nameClass } from '../errors/classes.js';

/** The worker died, or a value cannot cross between threads. */
export class BridgeError extends Error {
  /** Which of the two it is. */
  readonly code: 'TENURE_WORKER_DIED' | 'TENURE_UNTRANSFERABLE';

  /** Makes the error, with the code first. */
  constructor(code: BridgeError['code'], message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }

  static {
    nameClass(this, 'BridgeError');
  }
}
