// What an instance has beside its fields, and so would lose on the way.

import types from 'node:util/types';
import { classOf } from '../../errors/text.js';
import { isError, knownClassOf } from './errors.js';
import { Mark, Member, SYMBOLS } from './format.js';
import { clonedClassOf, hasTag, isIterable, tryRead } from './kinds.js';
import { rebuiltClassOf } from './rebuilt.js';

export type Key = string | symbol;

export interface MemberEntry {
  readonly key: Key;
  readonly kind: Member;
  readonly value?: unknown;
}

/** What a copy is told of its class. */
export interface Lineage {
  readonly name: string;
  /** What the copy's own class will not provide. Of two with the same key, the first counts. */
  readonly members: readonly MemberEntry[];
}

/** What holds for all the objects of one prototype in a message. */
export interface Class extends Lineage {
  readonly mark: Mark;
  /** The class that the copy will be of. */
  readonly base: string;
  readonly answered: Answered | undefined;
  /**
   * Whether its objects are only fields, to go by the first. To look at each one for hidden
   * properties would take a fifth of the time that a syntax tree needs.
   */
  readonly isOrdinary: boolean;
}

/** The members whose results go along. To run one that nobody asked for is not safe in general. */
interface Answered {
  readonly getters: RegExp;
  readonly methods: RegExp;
}

/** Whoever handles an error must be able to read and print it. */
const OF_ERRORS: Answered = { getters: /./, methods: /^to(?:JSON|String)$/ };
/** `Stats` and `Dirent` keep half of what they tell in members that only compute. */
const OF_FILES: Answered = { getters: /time$/, methods: /^is[A-Z]/ };

const NONE: readonly MemberEntry[] = [];

export function describeClass(value: object): Class {
  const [mark, base] = kindOf(value);
  const members = new Map<Key, MemberEntry>();
  for (let at = prototypeOf(value); at; at = prototypeOf(at)) {
    const type = Object.getOwnPropertyDescriptor(at, 'constructor')?.value as unknown;
    if (typeof type === 'function' && [base, 'Object', 'Error'].includes(type.name)) break;
    for (const key of [...Object.getOwnPropertyNames(at), ...ownSymbols(at)]) {
      if (key !== 'constructor' && !members.has(key)) members.set(key, entryOf(at, key));
    }
  }
  // The copy of an error gets these as it is made.
  if (mark === Mark.Error) for (const key of ['name', 'message', 'code']) members.delete(key);
  const name = classOf(value);
  const isOfFiles = members.has('isFIFO') && members.has('isSocket');
  return {
    name: name ?? 'Object',
    mark,
    base,
    members: [...members.values()],
    answered: mark === Mark.Error ? OF_ERRORS : isOfFiles ? OF_FILES : undefined,
    isOrdinary:
      mark === Mark.Object &&
      !isOfFiles &&
      name !== undefined &&
      !hasTag(value) &&
      unsentProperties(value, mark).length === 0,
  };
}

/** That of its class, unless this one object has members of its own, or values for some. */
export function lineageOf(value: object, type: Class): Lineage {
  const own = unsentProperties(value, type.mark);
  const { name, answered } = type;
  if (!answered) return own.length === 0 ? type : { name, members: [...own, ...type.members] };
  const object = value as Record<Key, () => unknown>;
  const answers = [...own, ...type.members].flatMap(({ key, kind }): MemberEntry[] => {
    if (typeof key !== 'string') return [];
    if (kind === Member.Getter && answered.getters.test(key))
      return [{ key, kind: Member.Value, value: tryRead(() => object[key]) }];
    if (kind === Member.Method && answered.methods.test(key))
      return [{ key, kind: Member.Answer, value: tryRead(() => object[key]?.()) }];
    return [];
  });
  return { name, members: [...answers, ...own, ...type.members] };
}

function kindOf(value: object): [mark: Mark, base: string] {
  if (Array.isArray(value)) return [Mark.Array, 'Array'];
  if (isError(value)) return [Mark.Error, knownClassOf(value)];
  if (types.isMap(value)) return [Mark.Map, 'Map'];
  if (types.isSet(value)) return [Mark.Set, 'Set'];
  const rebuilt = rebuiltClassOf(value);
  if (rebuilt) return [Mark.Rebuilt, rebuilt];
  const cloned = clonedClassOf(value);
  return cloned ? [Mark.Whole, cloned] : [Mark.Object, 'Object'];
}

function unsentProperties(value: object, mark: Mark): readonly MemberEntry[] {
  // Listing the keys of these would list every element.
  if (mark !== Mark.Object && (ArrayBuffer.isView(value) || types.isStringObject(value)))
    return NONE;
  let names = Object.getOwnPropertyNames(value);
  if (mark === Mark.Object || mark === Mark.Array || mark === Mark.Error) {
    if (names.length === Object.keys(value).length && !isIterable(value)) return NONE;
    names = names.filter((key) => !Object.prototype.propertyIsEnumerable.call(value, key));
  }
  const entries = [...names, ...ownSymbols(value)].map((key) => entryOf(value, key));
  if (mark === Mark.Error) return entries.filter(({ kind }) => kind === Member.Method);
  const builtIn = mark === Mark.Array ? 'length' : types.isRegExp(value) && 'lastIndex';
  return entries.filter(({ key }) => key !== builtIn && key !== 'constructor');
}

function prototypeOf(value: object): object | null {
  return Object.getPrototypeOf(value) as object | null;
}

function ownSymbols(object: object): symbol[] {
  return SYMBOLS.filter((symbol) => Object.hasOwn(object, symbol));
}

function entryOf(holder: object, key: Key): MemberEntry {
  const descriptor = Object.getOwnPropertyDescriptor(holder, key) ?? {};
  const value = descriptor.value as unknown;
  if (typeof value === 'function') return { key, kind: Member.Method };
  const isPrimitive = value === null || (typeof value !== 'object' && typeof value !== 'symbol');
  return isPrimitive && !descriptor.get
    ? { key, kind: Member.Value, value }
    : { key, kind: Member.Getter };
}
