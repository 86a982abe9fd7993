// A message is a run of 16-bit units. One unit leads each item: a small whole number is that unit
// itself, a short string has its length there, and anything else has a mark.

/**
 * An object is announced by its mark and its head. Then come its `Members` if it has any, its
 * items, and an `End`.
 */
export const enum Mark {
  /** Every unit below this one is a number. */
  Undefined = 0x7fe0,
  Null,
  True,
  False,
  /** Then four units. */
  Float,
  /** Then a length, and the characters as bytes or as units. */
  Latin1,
  Utf16,
  /** The next of the message's attachments, which structured clone carries. */
  Attached,

  /** Then the index of an object that was announced before. */
  Again,
  /** Then the fields of a {@link Reference}. */
  Reference,
  /** Its items are keys and values in turn. */
  Object,
  Map,
  Set,
  /** The head of either is its length. A sparse one has keys and values. */
  Array,
  SparseArray,
  /** Its head is the name of its class, and its state: see `rebuilt.ts`. */
  Rebuilt,
  /**
   * Its head is its class, name and message. Its keys and values are postponed: they come after the
   * rest of the value, behind its index.
   */
  Error,

  /** In the place of an element. */
  Hole,
  /** Before a key that is not enumerable. */
  Hidden,
  /** Then a reference to the original if that is lent, and a {@link Lineage} as any other value. */
  Members,
  End,
  /** In the place of an item: it begins the next part. */
  Pause,

  /** From here on, the unit leads a short string. Its length is added to this. */
  ShortString = 0x8000,
}

/** The channel's own units, with which each message begins. */
export const enum Head {
  /** How many messages the sender had read. */
  Acknowledged,
  HasAttachments,
  /** A {@link Part}. */
  Part,
  /** A multiple of eight bytes, or copying into shared memory would go byte by byte. */
  Length = 4,
}

/**
 * Most of a large value goes ahead of its message, so that one thread reads it while the other is
 * still writing.
 */
export const enum Part {
  /** A message that has sent nothing ahead. */
  Whole,
  First,
  Next,
  /** The message itself, with the rest of its value. */
  Last,
}

/** Stands for a function or an object that stays on its own thread. */
export interface Reference {
  readonly id: number;
  /** Any of {@link Trait}. */
  readonly traits: number;
  /** For a callback, the id of the object that it is a property of. */
  readonly holder?: number | undefined;
  readonly signature?: Signature | undefined;
}

export const enum Trait {
  None = 0,
  /** It lives on the caller's thread: a callback, or the object that holds one. */
  Callers = 1,
  /** The caller is to release it. Otherwise it is only lent, and the worker will forget it. */
  Owned = 2,
  /** It has no id: it is the function that was just read, to be called by that name. */
  Method = 4,
  Iterable = 8,
  /** One of the language's own iterators, which holds nothing once it has finished. */
  Transient = 16,
  /** It has no lifetime of its own, so its like in a new worker can take its place. */
  Replaceable = 32,
}

/** What the stand-in for a function knows without asking. */
export interface Signature {
  readonly name: string;
  readonly length: number;
  /** The names, with commas between, that every function has and this one has redefined. */
  readonly overrides: string;
  /** For each property of a callback: its key, its value, and whether that is a primitive. */
  readonly fields: readonly unknown[];
}

/** What a copy is told of its class: what the copy's own class will not provide. */
export interface Lineage {
  readonly name: string;
  readonly members: readonly MemberEntry[];
  /** Those of this one object, which come first. */
  readonly own?: readonly MemberEntry[];
}

export interface MemberEntry {
  /** A number is an index of {@link SYMBOLS}. */
  readonly key: string | number;
  readonly kind: Member;
  readonly value?: unknown;
}

/** What a copy has in the place of something that is no field. */
export const enum Member {
  /** These two did not cross. */
  Getter,
  Method,
  /** Then a value, which it has or returns. */
  Value,
  Answer,
}

/** The symbols whose loss the language would pass over in silence. */
export const SYMBOLS: readonly symbol[] = [
  Symbol.iterator,
  Symbol.asyncIterator,
  Symbol.toPrimitive,
];
