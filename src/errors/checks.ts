import { withCode } from './classes.js';
import { describe, plain } from './text.js';

export function badArgument(message: string, type: ErrorConstructor = TypeError): Error {
  return withCode(new type(message), 'TENURE_INVALID_ARGUMENT');
}

export function mismatch(what: string, expected: string, value: unknown): Error {
  return badArgument(`${what} must be ${expected}, got ${describe(value)}.`);
}

export function isObject(value: unknown): value is object {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof (value as PromiseLike<unknown>).then === 'function';
}

/** Goes by shape, so that a signal from another realm or a test's DOM passes. */
function isSignal(value: unknown): value is AbortSignal {
  return isObject(value) && 'aborted' in value && 'addEventListener' in value;
}

export type Check = (what: string, value: unknown) => void;

function check(expected: string, passes: (value: unknown) => boolean): Check {
  return (what, value) => {
    if (!passes(value)) throw mismatch(what, expected, value);
  };
}

/**
 * Makes a check for numbers: a `TypeError` for any other type, a `RangeError` outside the range.
 */
export function checkNumber(expected: string, inRange: (value: number) => boolean): Check {
  return (what, value) => {
    if (typeof value !== 'number') throw mismatch(what, expected, value);
    if (!inRange(value))
      throw badArgument(`${what} must be ${expected}, got ${value}.`, RangeError);
  };
}

export function checkFunction(what: string, value: unknown): void {
  if (typeof value !== 'function') throw mismatch(what, 'a function', value);
}

export function checkDuration(what: string, value: unknown): void {
  if (typeof value !== 'number') throw mismatch(what, 'a number of milliseconds', value);
  if (!(value >= 0)) {
    throw badArgument(`${what} must be 0 or more milliseconds, got ${value}.`, RangeError);
  }
}

export const checkName = check(
  'a non-empty string',
  (value) => typeof value === 'string' && !!value,
);
export const checkBoolean = check('true or false', (value) => typeof value === 'boolean');
export const checkSignal = check('an AbortSignal', isSignal);
export const checkScope = /* @__PURE__ */ check(
  'a Scope',
  (value) => isObject(value) && 'onExit' in value,
);
export const checkPolicy = check(
  'a retry policy, such as backoff({ attempts: 3 }) or fromSchedule(schedule)',
  (value) => isObject(value) && 'start' in value && typeof value.start === 'function',
);

/**
 * Checks an optional options object. An option that is `undefined` counts as not given. One that is
 * unknown is refused, since a misspelt `timeout` would otherwise mean none.
 */
export function checkOptions(options: unknown, checks: Readonly<Record<string, Check>>): void {
  if (options === undefined) return;
  if (typeof options !== 'object' || options === null || isSignal(options)) {
    throw mismatch('options', `an object such as { ${Object.keys(checks).join(', ')} }`, options);
  }
  const given = options as Record<string, unknown>;
  for (const key of Object.keys(given)) {
    if (given[key] === undefined || Object.hasOwn(checks, key)) continue;
    throw badArgument(
      `There is no option "${plain(key)}". Choose from ${Object.keys(checks).join(', ')}.`,
    );
  }
  for (const key in checks) if (given[key] !== undefined) checks[key]?.(key, given[key]);
}

export const checkCount = /* @__PURE__ */ checkNumber(
  'a whole number from 1',
  (count) => count >= 1 && Math.floor(count) === count,
);
