// A function's scope closes before its caller gets the result, which may be something in that scope.

import { isObject } from '../../errors/checks.js';
import { advise } from '../../errors/console.js';
import { peek } from '../../errors/peek.js';
import { describe, plain, printablePath } from '../../errors/text.js';
import { registry } from '../close/holds.js';
import type { Lifetime } from '../tree/lifetime.js';

/** A longer array is data, and not what `acquireAll` gave. */
const LONGEST_TUPLE = 16;

function isHeld(value: unknown): boolean {
  return isObject(value) && registry().count(value, 0) > 0;
}

/** The result, or a member of it, if some cleanup is to release that. */
export function heldIn(result: unknown): unknown {
  if (isHeld(result)) return result;
  if (!Array.isArray(result) || result.length > LONGEST_TUPLE) return undefined;
  for (let index = 0; index < result.length; index++) {
    const member = peek(result, index);
    if (isHeld(member)) return member;
  }
  return undefined;
}

/** Told that work has closed, which had returned a value that was held. */
export function noticeIfReleased(work: Lifetime, value: unknown): void {
  if (isHeld(value)) return;
  advise(
    `released ${work.name}`,
    `${printablePath(work)} returned ${plain(describe(value))} that its own close has released. ` +
      "Use it before returning, or open it in the caller's scope, with acquire or acquireAll.",
  );
}
