import { isObject } from '../../errors/checks.js';
import { peek } from '../../errors/peek.js';
import { Mark, type Reference, type Signature } from './format.js';
import type { Reader } from './reader.js';
import type { Writer } from './writer.js';

/** What every function inherits, and a class may have a static member for. */
const COMMON = ['apply', 'bind', 'call', 'toString', 'valueOf'];

export function signatureOf(value: object, keys: readonly string[] = []): Signature {
  const { name, length } = value as { name: unknown; length: unknown };
  const overrides = COMMON.filter((key) => peek(value, key) !== peek(Function.prototype, key));
  if (typeof name !== 'string') overrides.push('name');
  if (typeof length !== 'number') overrides.push('length');
  return {
    name: typeof name === 'string' ? name : '',
    length: typeof length === 'number' ? length : 0,
    overrides: overrides.join(),
    fields: keys.flatMap((key) => {
      const descriptor = Object.getOwnPropertyDescriptor(value, key);
      const field: unknown = descriptor?.value;
      return [key, field, !descriptor?.get && !isObject(field) && typeof field !== 'symbol'];
    }),
  };
}

/** Gives a stand-in the name and length of its function. */
export function sign<F extends object>(standIn: F, { name, length }: Signature): F {
  return Object.defineProperties(standIn, { name: { value: name }, length: { value: length } });
}

export function writeReference(
  message: Writer,
  { id, traits, holder, signature }: Reference,
): void {
  message.unit(Mark.Reference);
  message.list([id, traits, holder, signature?.name, signature?.length, signature?.overrides]);
  if (signature) message.list(signature.fields);
}

/** Reads what follows the mark. */
export function readReference(message: Reader): Reference {
  const [id, traits, holder, name, length, overrides] = message.list();
  const signature = name === undefined ? name : { name, length, overrides, fields: message.list() };
  return { id, traits, holder, signature } as Reference;
}
