// What an instance has beside its fields, and so would lose on the way.

import types from 'node:util/types';
import { classOf, summarize } from '../../errors/text.js';
import { Mark, Member, SYMBOLS, type Lineage, type MemberEntry } from './format.js';
import { isIterable, tryRead } from './kinds.js';

/** What a prototype gives its objects. */
export interface Class extends Lineage {
  /** The class that their copies are of, which needs no describing. */
  readonly base: string;
  /** Whether structured clone may know it, as it does `Blob`. */
  readonly isOfPlatform: boolean;
  /** Whether it is like `Stats` and `Dirent`. */
  readonly isOfFiles: boolean;
}

/** The prototypes that one message has met. They may change before the next. */
export type Classes = Map<object | null, Class>;

/** The members whose results go along. To run one that nobody asked for is not safe in general. */
type Answered = Partial<Record<Member, RegExp>>;

/** Whoever handles an error must be able to read and print it. */
const OF_ERRORS: Answered = { [Member.Getter]: /./, [Member.Method]: /^to(?:JSON|String)$/ };
/** `Stats` and `Dirent` keep half of what they tell in members that only compute. */
const OF_FILES: Answered = { [Member.Getter]: /time$/, [Member.Method]: /^is[A-Z]/ };

/** Node's classes have a method for structured clone, but for those that it clones in native code. */
const OF_PLATFORM =
  /^(?:messaging_clone_symbol|KeyObject|CryptoKey|X509Certificate|WebAssembly\..*)$/;

/** Describes each prototype once, also in a long chain of them. */
export function classFor(value: object, base: string, classes: Classes): Class {
  let type = classes.get(prototypeOf(value));
  if (type?.base === base) return type;
  const heirs: object[] = [];
  let heir = value;
  while (type?.base !== base && !isBase(prototypeOf(heir), base)) {
    heirs.push(heir);
    heir = prototypeOf(heir) as object;
    type = classes.get(prototypeOf(heir));
  }
  if (type?.base !== base) classes.set(prototypeOf(heir), (type = describeClass(heir, base)));
  for (heir of heirs.toReversed())
    classes.set(prototypeOf(heir), (type = describeClass(heir, base, type)));
  return type;
}

function isBase(prototype: object | null, base: string): boolean {
  if (!prototype) return true;
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  return typeof type === 'function' && [base, 'Object', 'Error'].includes(type.name);
}

/** @param parent - Absent for the base, whose members a copy has already. */
function describeClass(heir: object, base: string, parent?: Class): Class {
  const prototype = parent ? (prototypeOf(heir) as object) : {};
  const own = entriesOf(prototype, Object.getOwnPropertyNames(prototype));
  const keys = new Set(own.map(({ key }) => key));
  const name = classOf(heir) ?? 'Object';
  const signs = Object.getOwnPropertySymbols(prototype).map((key): unknown => key.description);
  signs.push(name, Object.getOwnPropertyDescriptor(prototype, Symbol.toStringTag)?.value);
  return {
    name,
    members: own.concat(parent?.members.filter(({ key }) => !keys.has(key)) ?? []),
    base,
    isOfPlatform: parent?.isOfPlatform || signs.some((sign) => OF_PLATFORM.test(summarize(sign))),
    isOfFiles: 'isFIFO' in prototype && 'isSocket' in prototype,
  };
}

/**
 * That of its class, unless this one object has members of its own, or values for some.
 *
 * @param keys - Those that are sent as its fields.
 * @param mayRun - Whether the getters of an error are to be run.
 */
export function lineageOf(
  value: object,
  mark: Mark,
  keys: readonly string[],
  type: Class,
  mayRun: boolean,
): Lineage | undefined {
  const { name, members } = type;
  const answered = mark === Mark.Error ? (mayRun ? OF_ERRORS : {}) : type.isOfFiles && OF_FILES;
  const own = unsentProperties(value, mark, keys);
  if (!answered)
    return own?.length ? { name, members, own } : members.length > 0 ? type : undefined;
  // The copy of an error gets its name and message as it is made.
  const sent = new Set<unknown>(keys).add('name').add('message');
  const rest = [...(own ?? []), ...members].filter(({ key }) => !sent.has(key) && sent.add(key));
  return rest.length > 0
    ? { name, members: rest.map((each) => answer(value, each, answered)) }
    : undefined;
}

/** The value is a getter, so that the walk runs it in its turn, and to no greater depth than any. */
function answer(object: object, member: MemberEntry, answered: Answered): MemberEntry {
  const { key, kind } = member;
  if (typeof key !== 'string' || !answered[kind]?.test(key)) return member;
  const members = object as Record<string, () => unknown>;
  return {
    key,
    kind: kind === Member.Getter ? Member.Value : Member.Answer,
    get value() {
      return tryRead(() => (kind === Member.Getter ? members[key] : members[key]?.()));
    },
  };
}

function unsentProperties(
  value: object,
  mark: Mark,
  keys: readonly string[],
): MemberEntry[] | undefined {
  // Listing the keys of these would list every element.
  if (mark !== Mark.Object && (ArrayBuffer.isView(value) || types.isStringObject(value))) return;
  const names = Object.getOwnPropertyNames(value);
  if (mark !== Mark.Error && names.length === keys.length && !isIterable(value)) return;
  const isArray = Array.isArray(value);
  const sent = new Set(isArray ? Object.keys(value) : keys);
  if (isArray || types.isRegExp(value)) sent.add(isArray ? 'length' : 'lastIndex');
  const unsent = names.filter((key) => !sent.has(key));
  const entries = entriesOf(value, unsent);
  if (mark === Mark.Error) return entries.filter(({ kind }) => kind === Member.Method);
  // A tag function finds the source of its template there.
  const raw: unknown = isArray && Object.getOwnPropertyDescriptor(value, 'raw')?.value;
  return Array.isArray(raw)
    ? [{ key: 'raw', kind: Member.Value, value: raw }, ...entries]
    : entries;
}

function prototypeOf(value: object): object | null {
  return Object.getPrototypeOf(value) as object | null;
}

function entriesOf(holder: object, names: readonly string[]): MemberEntry[] {
  return [...names, ...SYMBOLS].flatMap((name): MemberEntry | [] => {
    const descriptor = name !== 'constructor' && Object.getOwnPropertyDescriptor(holder, name);
    if (!descriptor) return [];
    const key = typeof name === 'symbol' ? SYMBOLS.indexOf(name) : name;
    const value = descriptor.value as unknown;
    if (typeof value === 'function') return { key, kind: Member.Method };
    const isPrimitive = value === null || (typeof value !== 'object' && typeof value !== 'symbol');
    if (isPrimitive && !descriptor.get) return { key, kind: Member.Value, value };
    return { key, kind: Member.Getter };
  });
}
