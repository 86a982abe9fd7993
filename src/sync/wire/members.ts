// What an instance has beside its fields, and so would lose on the way.

import types from 'node:util/types';
import { classOf } from '../../errors/text.js';
import { Mark, Member, SYMBOLS, type Lineage, type MemberEntry } from './format.js';
import { isCloneMethod, isIterable, tryRead } from './kinds.js';

/** What a prototype gives its objects. */
export interface Class {
  readonly name: string;
  /** The class that their copies are of, which needs no describing. */
  readonly base: string;
  readonly lineage: Lineage | undefined;
  readonly hasCloneMethod: boolean;
  readonly isOfBytes: boolean;
  /** Whether it is like `Stats` and `Dirent`. */
  readonly isOfFiles: boolean;
}

/** The members whose results go along. To run one that nobody asked for is not safe in general. */
type Answered = Partial<Record<Member, RegExp>>;

/** Whoever handles an error must be able to read and print it. */
const OF_ERRORS: Answered = { [Member.Getter]: /./, [Member.Method]: /^to(?:JSON|String)$/ };
/** `Stats` and `Dirent` keep half of what they tell in members that only compute. */
const OF_FILES: Answered = { [Member.Getter]: /time$/, [Member.Method]: /^is[A-Z]/ };

/** The copy of an error gets these as it is made. */
const ERROR_FIELDS = new Set<unknown>(['name', 'message', 'code']);

/** The prototypes that one message has met. They may change before the next. */
export class Classes {
  #known: Map<object | null, Class> | undefined;

  of(value: object, base: string): Class {
    const known = (this.#known ??= new Map<object | null, Class>());
    let type = known.get(prototypeOf(value));
    if (type?.base === base) return type;
    // Each of these has a prototype that is still to be described.
    const heirs: object[] = [];
    for (let heir = value; type?.base !== base && !isBase(prototypeOf(heir), base);) {
      heirs.push(heir);
      type = known.get(prototypeOf((heir = prototypeOf(heir) as object)));
    }
    if (type?.base !== base) type = undefined;
    for (const heir of heirs.toReversed())
      known.set(prototypeOf(heir), (type = describeClass(heir, base, type)));
    if (!type) known.set(prototypeOf(value), (type = baseClass(value, base)));
    return type;
  }
}

function isBase(prototype: object | null, base: string): boolean {
  const type: unknown =
    prototype && Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  return (
    !prototype || (typeof type === 'function' && [base, 'Object', 'Error'].includes(type.name))
  );
}

function baseClass(value: object, base: string): Class {
  const name = classOf(value) ?? 'Object';
  return {
    name,
    base,
    lineage: undefined,
    hasCloneMethod: false,
    isOfBytes: false,
    isOfFiles: false,
  };
}

function describeClass(heir: object, base: string, parent: Class | undefined): Class {
  const prototype = prototypeOf(heir) as object;
  const name = classOf(heir) ?? 'Object';
  const members = entriesOf(prototype, Object.getOwnPropertyNames(prototype));
  const inherited = parent?.lineage;
  return {
    name,
    base,
    lineage:
      members.length > 0 ? { name, members, inherited } : inherited && { ...inherited, name },
    hasCloneMethod:
      parent?.hasCloneMethod || Object.getOwnPropertySymbols(prototype).some(isCloneMethod),
    isOfBytes: 'BYTES_PER_ELEMENT' in prototype,
    isOfFiles: 'isFIFO' in prototype && 'isSocket' in prototype,
  };
}

/**
 * That of its class, unless this one object has members of its own, or values for some.
 *
 * @param keys - Those of its own that are sent as fields.
 */
export function lineageOf(
  value: object,
  mark: Mark,
  keys: readonly string[],
  { name, lineage, isOfFiles }: Class,
): Lineage | undefined {
  const members = unsentProperties(value, mark, keys);
  const all = members?.length ? { name, members, inherited: lineage } : lineage;
  if (!all || (mark !== Mark.Error && !isOfFiles)) return all;
  const answered = mark === Mark.Error ? OF_ERRORS : OF_FILES;
  const seen = new Set<unknown>([...keys, ...(mark === Mark.Error ? ERROR_FIELDS : [])]);
  const own: MemberEntry[] = [];
  for (let at: Lineage | undefined = all; at; at = at.inherited) {
    for (const member of at.members) {
      if (!seen.has(member.key)) own.push(answerOf(value, member, answered) ?? member);
      seen.add(member.key);
    }
  }
  return own.length > 0 ? { name, members: own } : undefined;
}

/** Its value is a getter, so that the walk runs it in its turn, and to no greater depth than any. */
function answerOf(
  object: object,
  member: MemberEntry,
  answered: Answered,
): MemberEntry | undefined {
  const { key, kind } = member;
  if (typeof key !== 'string' || !answered[kind]?.test(key)) return undefined;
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
  const entries = entriesOf(
    value,
    names.filter((key) => !sent.has(key)),
  );
  if (mark === Mark.Error) return entries.filter(({ kind }) => kind === Member.Method);
  // A tag function finds the source of its template there.
  const raw = isArray && !sent.has('raw') && Object.getOwnPropertyDescriptor(value, 'raw');
  if (raw && 'value' in raw && Array.isArray(raw.value))
    entries.unshift({ key: 'raw', kind: Member.Value, value: raw.value });
  return entries;
}

function prototypeOf(value: object): object | null {
  return Object.getPrototypeOf(value) as object | null;
}

function entriesOf(holder: object, names: readonly string[]): MemberEntry[] {
  return [...names, ...SYMBOLS].flatMap((name): MemberEntry[] => {
    const descriptor = name !== 'constructor' && Object.getOwnPropertyDescriptor(holder, name);
    if (!descriptor) return [];
    const key = typeof name === 'symbol' ? SYMBOLS.indexOf(name) : name;
    const value = descriptor.value as unknown;
    if (typeof value === 'function') return [{ key, kind: Member.Method }];
    const isPrimitive = value === null || (typeof value !== 'object' && typeof value !== 'symbol');
    return [
      isPrimitive && !descriptor.get
        ? { key, kind: Member.Value, value }
        : { key, kind: Member.Getter },
    ];
  });
}
