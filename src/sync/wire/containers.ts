import types from 'node:util/types';
import { Mark } from './format.js';

/** Searching this many is faster than hashing them. */
export const FEW = 16;

/** The bits of a container's notes. Its mark comes first. */
const enum Note {
  Lenient = 1 << 5,
  ParentShift = 6,
}

/**
 * The containers of a value, in the order in which they were met. Each has a number for its notes,
 * since an object apiece keeps the garbage collector busy for much of a large value's time.
 */
export class Containers {
  count = 0;
  // With room from the start, a small value does not pay for growing them.
  /* oxlint-disable unicorn/no-new-array */
  readonly values = new Array<object>(8);
  readonly #notes = new Array<number>(8);
  /* oxlint-enable unicorn/no-new-array */
  #indexes: Map<object, number> | undefined;

  indexOf(value: object): number {
    if (this.#indexes) return this.#indexes.get(value) ?? -1;
    const { values, count } = this;
    for (let index = 0; index < count; index++) if (values[index] === value) return index;
    return -1;
  }

  /**
   * @param parent - The index of the container in which it was met, or -1.
   * @param isLenient - Whether it is, or lies in, an error.
   */
  add(value: object, mark: Mark, parent: number, isLenient: boolean): void {
    const index = this.count++;
    this.values[index] = value;
    this.#notes[index] =
      (parent << Note.ParentShift) | (isLenient ? Note.Lenient : 0) | (mark - Mark.Undefined);
    if (this.#indexes) this.#indexes.set(value, index);
    else if (this.count === FEW) this.#indexes = new Map(this.values.map((each, at) => [each, at]));
  }

  markOf(index: number): Mark {
    // oxlint-disable-next-line typescript/no-unsafe-enum-assignment
    return Mark.Undefined + (this.#noteOf(index) & (Note.Lenient - 1));
  }

  isLenient(index: number): boolean {
    return (this.#noteOf(index) & Note.Lenient) !== 0;
  }

  /** The way from the root to a value that was met in the container `parent`, for an error. */
  pathTo(value: unknown, parent: number): string {
    let path = '';
    for (let child = value, at = parent; at !== -1; at = this.#noteOf(at) >> Note.ParentShift) {
      const container = this.values[at] as object;
      const key = keyOf(container, child);
      path = (/^\d+$/.test(key) ? `[${key}]` : `.${key}`) + path;
      child = container;
    }
    return path;
  }

  #noteOf(index: number): number {
    return this.#notes[index] as number;
  }
}

/** Runs no getter again, so it may have to name several. */
function keyOf(container: object, child: unknown): string {
  if (types.isMap(container) || types.isSet(container)) {
    const entries = [...container.entries()];
    const index = entries.findIndex((entry) => entry.includes(child));
    const key = entries[index]?.[0];
    return typeof key === 'string' ? key : `${index}`;
  }
  const properties = Object.entries(Object.getOwnPropertyDescriptors(container));
  const found = properties.find(([, { value }]) => value === child);
  const getters = properties.filter(([, descriptor]) => 'get' in descriptor).map(([key]) => key);
  return found?.[0] ?? (getters.length === 1 ? `${getters[0]}` : `(${getters.join(' or ')})`);
}
