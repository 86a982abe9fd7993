// Who holds a value is written on the value, so it is known exactly, wherever the holder is.

/** What every copy of the library in a process must agree on. Its shape can only grow. */
interface Registry {
  /** Changes how many cleanups are to release a value, and gives the new count. */
  count(value: object, change: number): number;
  /** The values that were ever shared, each with the serial of when its sharing ended. */
  readonly shared: WeakMap<object, number>;
  /** The work in each lifetime that still runs, though nothing waits for it. */
  strays?: Tallies;
  /** The part of that which a deadline has abandoned. */
  abandoned?: Tallies;
}

export type Tallies = WeakMap<object, Tally>;

export interface Tally {
  own: number;
  /** Its own, plus the lifetimes directly in it that have some. */
  all: number;
  /** The one that counts it. The lifetime may have another parent by now. */
  above?: Tally | undefined;
  /** Each is called once, when either count falls. */
  listeners?: (() => void)[];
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

  static count(this: void, value: object, change: number): number {
    // Asking whether a field is there costs more than all the rest, and what is let go was held.
    if ((change < 0 && !standIns) || #count in value) return ((value as Counted).#count += change);
    const counted = standIns?.get(value) ?? (change === 0 ? undefined : graft(value));
    return counted ? (counted.#count += change) : 0;
  }
}

/** For the objects that refuse a private field, such as a browser's `window`. */
let standIns: WeakMap<object, Counted> | undefined;

function graft(value: object): Counted {
  try {
    return new Counted(value);
  } catch {
    const standIn = new Counted({});
    (standIns ??= new WeakMap()).set(value, standIn);
    return standIn;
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
