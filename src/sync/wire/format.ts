/**
 * How a value lies on a tape. A primitive, or an object that structured clone carries whole, stands
 * for itself. Anything else is `null` and then a mark.
 *
 * A container's mark only announces it. The contents follow later, in the order of announcement, so
 * that neither side recurses and a value can be of any depth.
 */
export const enum Mark {
  Null,
  /** Then the index of a container that was announced before. */
  Again,
  /** Contents: a count, then keys and values. */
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
  /** Then a view of its bytes. Counts as a container, with no contents. */
  Buffer,
  /** Then whatever the sender made of a callback or a handle. */
  Reference,
}

/** Stands for a function or a handle, which stay on their own thread. */
export type Reference = number;
