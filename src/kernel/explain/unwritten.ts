// Node disposes a stream by destroying it, whatever it has yet to write.

import { advise } from '../../errors/console.js';
import { peek } from '../../errors/peek.js';
import { classOf, plain } from '../../errors/text.js';
import { builtin } from '../../platform.js';
import { asyncDispose } from '../../symbols.js';

// Node's streams have this key, and a proxy that answers for any name still leaves symbols alone.
const streamKey = /* @__PURE__ */ Symbol.for('nodejs.rejection');

export function noticeIfUnwritten(value: object, disposer: unknown): void {
  try {
    if (!(value as Record<symbol, unknown>)[streamKey]) return;
  } catch {
    return;
  }
  const { destroyed, writableLength, writableObjectMode } = value as Record<string, unknown>;
  if (destroyed || !writableLength) return;
  // A disposer of the stream's own may flush.
  const nodes = (type: string): unknown =>
    peek(builtin('node:stream'), type, 'prototype', asyncDispose);
  if (disposer !== nodes('Writable') && disposer !== nodes('Duplex')) return;
  const type = plain(classOf(value) ?? 'stream');
  advise(
    type,
    `A ${type} was disposed, and so destroyed, with ${writableLength as number} ` +
      `${writableObjectMode ? 'items' : 'bytes'} still to write. To end and flush it, acquire it ` +
      'with writing() of tenure/node.',
  );
}
