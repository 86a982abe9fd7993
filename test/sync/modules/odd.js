// Random values with every oddity that structured clone takes. Both threads make them from a seed.

import { inspect, types } from 'node:util';

class Point {
  get norm() {
    throw new Error('Nobody asked for this.');
  }
}
class List extends Array {}
class Bytes extends Uint8Array {}
class Day extends Date {}
class Index extends Map {
  *[Symbol.iterator]() {
    yield ['wrong', 'entry'];
  }
}
class Bag extends Set {
  *[Symbol.iterator]() {
    yield 'wrong';
  }
}

const KEYS = ['a', 'b', 'name', 'norm', 'toString', 'constructor', '__proto__', '0', '3'];
const LEAVES = [0, -0, 70_000, 0.5, 1n, null, undefined, true, '', 'text'];
const PROTOTYPES = [
  null,
  Object.prototype,
  Point.prototype,
  Array.prototype,
  Date.prototype,
  RegExp.prototype,
  { a: 'inherited', b() {} },
];

/** @param hasProxies - Structured clone takes none, so it gets their targets. */
export function make(seed, hasProxies = true) {
  let state = seed;
  const random = (below) =>
    ((state = (Math.imul(state, 1_103_515_245) + 12_345) >>> 0) >>> 8) % below;
  const pick = (items) => items[random(items.length)];
  const made = [];
  let reads = 0;

  function fill(object, depth) {
    for (let left = random(5); left > 0; left--) {
      const [key, victim, value] = [pick(KEYS), pick(KEYS), next(depth + 1)];
      const descriptor = pick([
        { value },
        { value },
        // What these give shows how often the getters have run, and in which order.
        { get: () => ++reads },
        { get: () => ({ reads: ++reads, value }) },
        { get: () => (delete object[victim], value) },
      ]);
      const enumerable = random(9) > 0;
      Object.defineProperty(object, key, { ...descriptor, enumerable, configurable: true });
    }
    return object;
  }

  function next(depth) {
    if (depth > 0 && (depth > 4 || random(3) === 0)) return pick(LEAVES);
    if (made.length > 0 && random(8) === 0) return pick(made);
    const items = () => Array.from({ length: random(4) }, () => next(depth + 1));
    const hasFields = random(3) > 0;
    const object = hasFields
      ? pick([() => ({}), () => ({}), () => new Point(), items, () => List.from(items())])()
      : pick([
          () => new (pick([Map, Index]))(items().map((item) => [next(depth + 1), item])),
          () => new (pick([Set, Bag]))(items()),
          () => new (pick([Date, Day]))(random(1e6)),
          () => new (pick([Uint8Array, Bytes, Float64Array]))(random(3)).fill(7),
          () => new ArrayBuffer(random(2)),
          () => /a/g,
          () => Object(pick([1, 'boxed', true])),
        ])();
    if (random(4) === 0) Object.setPrototypeOf(object, pick(PROTOTYPES));
    const isProxy = hasFields && random(6) === 0;
    made.push(isProxy && hasProxies ? new Proxy(object, {}) : object);
    const value = made.at(-1);
    if (hasFields && (!Array.isArray(object) || random(3) === 0)) fill(object, depth);
    return value;
  }

  return next(0);
}

/** Lists every object of a graph with its contents, so that lists are equal only if the graphs are. */
export function flatten(root) {
  const numbers = new Map();
  const name = (value) => {
    if (typeof value !== 'object' || !value) return inspect(value, { maxStringLength: Infinity });
    if (!numbers.has(value)) numbers.set(value, numbers.size);
    return `#${numbers.get(value)}`;
  };
  const lines = [name(root)];
  for (const object of numbers.keys()) {
    const prototype = Object.getPrototypeOf(object);
    // By way of the prototype, since a copy refuses what its original's class had redefined.
    const read = (key) => Reflect.get(prototype, key, object);
    const parts = [...Object.entries(object).flat(), read('buffer'), read('byteLength')];
    if (Array.isArray(object)) parts.push(object.length);
    if (types.isMap(object) || types.isSet(object))
      prototype.forEach.call(object, (item, key) => parts.push(key, item));
    if (types.isDate(object) || types.isBoxedPrimitive(object))
      parts.push(prototype.valueOf.call(object));
    if (types.isRegExp(object)) parts.push(read('source'));
    lines.push(`${prototype.constructor.name} ${parts.map(name).join()}`);
  }
  return lines.join('\n');
}

export const lend = (seed, callback) => callback(make(seed));

export function raise(seed) {
  throw Object.assign(new Error('odd'), { field: make(seed) });
}

/** Each has the prototype of some ordinary value, and cannot cross as that does. */
export const SPOILERS = [
  () => new Proxy(new Uint8Array(1), {}),
  () => new Proxy(Buffer.from('a'), {}),
  () => new Proxy(new Map(), {}),
  () => new Proxy(new ArrayBuffer(1), {}),
  () => new WebAssembly.Memory({ initial: 0 }),
];
export const spoiler = (index) => SPOILERS[index]();
