// A stream that the work of a request returns is read after the request's scope has closed.

import { advise } from '../errors/console.js';
import { peek } from '../errors/peek.js';
import { printablePath } from '../errors/text.js';
import type { Lifetime } from '../kernel/index.js';
import { kindOf } from '../scope/iterate.js';

/** The bodies that `streamRequest` has made, which have scopes of their own. */
export const ownedBodies = new WeakSet<object>();

export function noticeIfUnread(value: unknown, request: Lifetime): void {
  if (typeof value !== 'object' || value === null || !holdsUnread(value)) return;
  const path = printablePath(request);
  advise(
    path,
    `${path} returned a stream, which will be read after its scope has closed. If it needs anything ` +
      'of that scope, use streamRequest in place of runRequest.',
  );
}

function holdsUnread(value: object): boolean {
  try {
    const tag = peek(value, Symbol.toStringTag);
    if (tag === 'Generator' || tag === 'AsyncGenerator') return true;
    return tag === 'Response' ? hasStreamedBody(value as Response) : isUnread(value);
  } catch {
    // A proxy may refuse to be asked.
    return false;
  }
}

function isUnread(value: unknown): boolean {
  const kind = kindOf(value);
  if (kind === 'web stream')
    return !(value as ReadableStream).locked && !ownedBodies.has(value as object);
  if (kind === 'node stream')
    return !!peek(value, 'readable') && peek(value, 'readableFlowing') === null;
  return kind === 'scoped stream';
}

function hasStreamedBody(response: Response): boolean {
  // Hono's own class keeps status and body aside, and gives up its fast path if `body` is read.
  const aside = Object.getOwnPropertySymbols(response).find((key) => key.description === 'cache');
  if (aside) return isUnread(peek(response, aside, 1));
  const { body } = response;
  if (!body || !isUnread(body)) return false;
  if (response.url) return true;
  try {
    // Text and bytes are given as a stream too, but as one of bytes, which hardly any other is.
    body.getReader({ mode: 'byob' }).releaseLock();
    return false;
  } catch {
    return true;
  }
}
