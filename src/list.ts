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

/** Copies the list, or its start, newest first. */
export function toArray<T extends Linked>(newest: T | undefined, most = Infinity): T[] {
  const items: T[] = [];
  for (let item = newest; item && items.length < most; item = item.older as T | undefined) {
    items.push(item);
  }
  return items;
}

/** A list that also knows its oldest item, and its size. */
export class Queue<T extends Linked> {
  oldest: T | undefined;
  newest: T | undefined;
  size = 0;

  add(item: T): void {
    this.newest = link(this.newest, item);
    this.oldest ??= item;
    this.size++;
  }

  /** Does nothing if the item is in no list. */
  delete(item: T): void {
    if (this.oldest === item) this.oldest = item.newer as T | undefined;
    else if (!item.older) return;
    this.newest = unlink(this.newest, item);
    this.size--;
  }
}
