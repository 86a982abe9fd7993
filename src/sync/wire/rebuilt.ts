// The objects that cross in one piece: those that structured clone carries whole, and those of the
// classes that both threads have, and that it would lose or be slow for.

import types from 'node:util/types';
import { naturalize } from './kinds.js';

/** Neither direction may read a global at load: the first use of `Headers` loads all of `fetch`. */
interface Recipe {
  /** Gives a primitive, or something that structured clone carries. */
  readonly save: (value: never) => unknown;
  readonly restore: (state: never) => object;
}

export const RECIPES = {
  Whole: {
    save: (value: object) => value,
    restore: (value: object) => naturalize(value) as object,
  },
  Buffer: {
    // A small one lies in a pool, whose other bytes must stay behind.
    save(buffer: Buffer) {
      const isWhole = buffer.length > 0 && buffer.length === buffer.buffer.byteLength;
      return isWhole || types.isSharedArrayBuffer(buffer.buffer) ? buffer : new Uint8Array(buffer);
    },
    restore: ({ buffer, byteOffset, length }: Uint8Array) =>
      Buffer.from(buffer, byteOffset, length),
  },
  Date: {
    save: (date: Date) => Date.prototype.getTime.call(date),
    restore: (time: number) => new Date(time),
  },
  URL: { save: (url: URL) => url.href, restore: (href: string) => new URL(href) },
  URLSearchParams: {
    save: (parameters: URLSearchParams) => parameters.toString(),
    restore: (query: string) => new URLSearchParams(query),
  },
  Headers: {
    save: (headers: Iterable<unknown>) => JSON.stringify([...headers]),
    restore: (entries: string) => new Headers(JSON.parse(entries) as HeadersInit),
  },
} satisfies Record<string, Recipe>;

export type RebuiltClass = keyof typeof RECIPES;

/** Goes by the tag, so that the `URL` of another realm or of a test's DOM passes. */
export function rebuiltClassOf(value: object): RebuiltClass | undefined {
  if (Buffer.isBuffer(value) && types.isUint8Array(value)) return 'Buffer';
  if (types.isDate(value)) return 'Date';
  if (Object.hasOwn(value, Symbol.toStringTag)) return undefined;
  const tag = (value as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag];
  return tag === 'URL' || tag === 'URLSearchParams' || tag === 'Headers' ? tag : undefined;
}
