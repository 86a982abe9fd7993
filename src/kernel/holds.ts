// Who holds a value is written on the value, so it is known exactly, wherever the holder is.

/** What every copy of the library in a process must agree on. Its shape can only grow. */
interface Registry {
  /** Changes how many cleanups are to release a value, and gives the new count. */
  count(value: object, change: number): number;
  /** The values that were ever shared, each with the serial of when its sharing ended. */
  readonly shared: WeakMap<object, number>;
  /** For each lifetime: its own strays, and those plus the lifetimes directly in it that have some. */
  strays?: WeakMap<object, { own: number; all: number }>;
}

// A constructor that returns another object lets its subclass put a private field on that object.
// Nothing else can see the field, and it costs a tenth of an entry in a WeakMap, which would double
// the price of `use`.
// oxlint-disable-next-line typescript/no-extraneous-class
class Graft {
  constructor(target: object) {
    return target;
  }
}

class Counted extends Graft {
  #count = 0;

  /** For the objects that refuse a private field, such as a browser's `window`. */
  static readonly #others = new WeakMap<object, Counted>();

  static count(this: void, value: object, change: number): number {
    if (#count in value) return (value.#count += change);
    return Counted.#countAnew(value, change);
  }

  static #countAnew(value: object, change: number): number {
    let counted = Counted.#others.get(value);
    if (!counted && change === 0) return 0;
    try {
      counted ??= new Counted(value);
    } catch {
      Counted.#others.set(value, (counted = new Counted({})));
    }
    return (counted.#count += change);
  }
}

let known: Registry | undefined;

/** The first copy to need one publishes its own. */
export function registry(): Registry {
  return (known ??= find());
}

function find(): Registry {
  const key = Symbol.for('tenure.holds');
  const own: Registry = { count: Counted.count, shared: new WeakMap() };
  if (!(key in globalThis)) Reflect.defineProperty(globalThis, key, { value: own });
  return (Reflect.get(globalThis, key) as Registry | undefined) ?? own;
}
