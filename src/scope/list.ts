/**
 * An item that carries its own links, so that adding and removing it takes constant time and
 * allocates nothing. A list is known by its newest item.
 */
export interface Linked {
  older: Linked | undefined;
  newer: Linked | undefined;
}

/** Returns the list with `item` added. */
export function link<T extends Linked>(newest: T | undefined, item: T): T {
  item.older = newest;
  if (newest) newest.newer = item;
  return item;
}

/** Returns the list with `item` removed. */
export function unlink<T extends Linked>(newest: T | undefined, item: T): T | undefined {
  const { older, newer } = item;
  item.older = item.newer = undefined;
  if (older) older.newer = newer;
  if (!newer) return older as T | undefined;
  newer.older = older;
  return newest;
}

/** Copies the list, newest first. */
export function toArray<T extends Linked>(newest: T | undefined): T[] {
  const items: T[] = [];
  for (let item = newest; item; item = item.older as T | undefined) items.push(item);
  return items;
}
