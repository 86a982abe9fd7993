// A message is a run of 16-bit units. One unit leads each item: a small whole number is that unit
// itself, a short string has its length and hash there, and anything else has a mark.

/**
 * A container's mark only announces it. The contents follow later, in the order of announcement, so
 * that neither side recurses and a value can be of any depth.
 */
export const enum Mark {
  /** Every unit below this one is a number. */
  Undefined = 0x7fe0,
  Null,
  True,
  False,
  /** Then two units. */
  Integer,
  /** Then four. */
  Float,
  /** Then a length, and the characters as bytes or as units. */
  Latin1,
  Utf16,
  /** The next of the message's attachments, which structured clone carries. */
  Attached,

  /** Then the index of a container that was announced before. */
  Again,
  /** Contents: a {@link Keys}, then what that says, then the values. */
  Object,
  /** Then its length. Contents as for an object. */
  SparseArray,
  /** Contents: a count, then the elements. */
  Array,
  Set,
  /** Contents: a count, then keys and values. */
  Map,
  /** Then its class, name and message. Contents: a count, then key, enumerability and value. */
  Error,
  /** Then the name of its class, and its state: see `rebuilt.ts`. Contents: a count of none. */
  Rebuilt,
  /** Then an attachment. Contents as before. */
  Whole,
  /**
   * Then the value itself, the index of its class, and at first mention the class's name and
   * members. Then a reference to the original, or `undefined`.
   */
  Instance,
  /** Then the fields of a {@link Reference}. */
  Reference,
  /** In the place of a container's contents: they begin the next part. */
  Pause,
  /** In the place of a value: it began in the parts that were sent ahead, and goes on here. */
  Resume,

  /** From here on, the unit leads a short string. Its hash lies above its length. */
  ShortString = 0x8000,
}

/** How the keys of an object are given. */
export const enum Keys {
  /** A count, and each key before its value. */
  Inline,
  /** A count and the keys, which are the message's next shape. */
  NewShape,
  /** From here on: those of an earlier shape. */
  FirstShape,
}

/** An enum, since the bundler inlines those and not constants. */
export const enum Short {
  LengthBits = 5,
  Longest = (1 << LengthBits) - 1,
  Hashes = 0x8000 >> LengthBits,
}

/** The channel's own units, with which each message begins. */
export const enum Head {
  /** How many messages the sender had read. */
  Acknowledged,
  HasAttachments,
  /** A {@link Part}. */
  Part,
  Length,
}

/**
 * Most of a large value goes ahead of its message, so that one thread reads it while the other is
 * still writing.
 */
export const enum Part {
  /** The message itself. */
  Main,
  First,
  Next,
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

/** The symbols whose loss the language would pass over in silence. They go by index. */
export const SYMBOLS: readonly symbol[] = [
  Symbol.iterator,
  Symbol.asyncIterator,
  Symbol.toPrimitive,
];
