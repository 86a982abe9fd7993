/**
 * The reason a scope's signal carries unless `cancel` was given another. Its name is `AbortError`,
 * so code that recognizes the platform's aborts recognizes this one.
 */
export class CancelledError extends Error {
  /** Identifies the error across copies of the library and across threads. */
  readonly code = 'TENURE_CANCELLED';

  static {
    nameClass(this, 'AbortError');
  }
}

/** A deadline passed. The message names what did not finish. */
export class TimeoutError extends Error {
  /** Identifies the error across copies of the library and across threads. */
  readonly code = 'TENURE_TIMEOUT';

  static {
    nameClass(this, 'TimeoutError');
  }
}

/** A wait could never end. The message names what waits for what. */
export class DeadlockError extends Error {
  /** Identifies the error across copies of the library and across threads. */
  readonly code = 'TENURE_DEADLOCK';

  static {
    nameClass(this, 'DeadlockError');
  }
}

/**
 * Puts the name on the prototype, where it reaches the stack's first line and survives minifiers.
 */
export function nameClass(type: { prototype: Error }, name: string): void {
  defineHidden(type.prototype, 'name', name);
}

/** Defines a property the way the language defines methods and `cause`: not enumerable. */
export function defineHidden(target: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, configurable: true });
}

export function withCode<E extends Error>(error: E, code: string): E {
  return Object.assign(error, { code });
}

export function closedError(message: string, options?: ErrorOptions): ReferenceError {
  return withCode(new ReferenceError(message, options), 'TENURE_CLOSED');
}
