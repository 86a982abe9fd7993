import { Mark, type Reference, type Signature } from './format.js';
import type { Reader } from './reader.js';
import type { Writer } from './writer.js';

/** What every function inherits, and a class may have a static member for. */
const COMMON = ['apply', 'bind', 'call', 'toString', 'valueOf'] as const;

export function signatureOf(value: object): Signature {
  const { name, length } = value as { name: unknown; length: unknown };
  const overrides: string[] = [];
  for (const key of COMMON) if (isRedefined(value, key)) overrides.push(key);
  if (typeof name !== 'string') overrides.push('name');
  if (typeof length !== 'number') overrides.push('length');
  return {
    name: typeof name === 'string' ? name : '',
    length: typeof length === 'number' ? length : 0,
    overrides: overrides.join(),
  };
}

function isRedefined(value: object, key: string): boolean {
  return Reflect.get(value, key) !== Reflect.get(Function.prototype, key);
}

/** Gives a stand-in the name and length of its function. */
export function sign<F extends object>(standIn: F, { name, length }: Signature): F {
  return Object.defineProperties(standIn, { name: { value: name }, length: { value: length } });
}

export function writeReference(message: Writer, reference: Reference): void {
  const { id, traits, holder, signature } = reference;
  message.unit(Mark.Reference);
  message.number(id);
  message.number(traits);
  message.number(holder ?? 0);
  message.primitive(signature !== undefined);
  if (!signature) return;
  message.string(signature.name);
  message.number(signature.length);
  message.string(signature.overrides);
}

/** Reads what follows the mark. */
export function readReference(message: Reader): Reference {
  return {
    id: message.number(),
    traits: message.number(),
    holder: message.number() || undefined,
    signature: message.leaf(message.unit())
      ? { name: message.string(), length: message.number(), overrides: message.string() }
      : undefined,
  };
}
