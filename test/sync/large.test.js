import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { thrownBy } from '../support/steer.js';
import { flatten } from './modules/odd.js';
import { openLab } from './support.js';

const bridge = openLab();
const { api } = bridge;
afterAll(() => bridge[Symbol.dispose]());

class Position {
  offset() {}
}

const KEYS = ['type', 'start', 'end', 'loc', 'name', '__proto__', '7', 'Aa', 'BB', 'é'.repeat(40)];
const LEAVES = [
  0,
  -0,
  0x7fdf,
  0x7fe0,
  0x7ff3,
  0x8000,
  0.5,
  NaN,
  1n,
  null,
  undefined,
  true,
  '',
  'Aa',
  'BB',
  '\ud800',
  'x'.repeat(31),
  'ÿ'.repeat(33),
  'Ā'.repeat(32),
];

/** A graph of `size` objects of every kind, with shared references and cycles throughout. */
function graph(size, seed, hasBytes) {
  let state = seed;
  const random = (below) =>
    ((state = (Math.imul(state, 1_103_515_245) + 12_345) >>> 0) >>> 8) % below;
  const pick = (items) => items[random(items.length)];
  const { buffer } = new Uint8Array([1, 2, 3]);
  const whole = [() => new Date(random(1e6)), () => /a/g];
  if (hasBytes) whole.push(() => (random(50) ? /b/ : new Uint8Array(buffer, random(3))));
  const makers = [
    () => ({}),
    () => ({}),
    () => new Position(),
    () => [],
    () => new Map(),
    () => new Set(),
  ];
  const containers = [{}];
  const objects = [...containers];
  const put = (value, into = pick(containers)) => {
    if (Array.isArray(into)) into[into.length + (random(30) ? 0 : 2)] = value;
    else if (into instanceof Set) into.add(value);
    else if (into instanceof Map) into.set(random(1e6), value);
    else {
      const key = KEYS.find((free) => !Object.hasOwn(into, free) && random(4)) ?? `k${random(1e6)}`;
      Object.defineProperty(into, key, { value, enumerable: true, configurable: true });
    }
  };
  while (objects.length < size) {
    const isWhole = random(10) === 0;
    const object = pick(isWhole ? whole : makers)();
    put(object);
    objects.push(object);
    if (!isWhole) containers.push(object);
    put(pick(LEAVES));
    if (random(4) === 0) put(pick(objects));
  }
  return containers[0];
}

test(
  'a graph of any size comes back as structured clone makes it, with its sharing and cycles',
  { tags: 'slow' },
  () => {
    const sizes = fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 500, max: 6000 }));
    const property = fc.property(sizes, fc.nat(), fc.boolean(), (size, seed, hasBytes) => {
      const value = graph(size, seed, hasBytes);
      expect(flatten(api.echo(value)) === flatten(structuredClone(value))).toBe(true);
    });
    fc.assert(property, { seed: 7, numRuns: 40 });
  },
);

test('text of any length and width comes back', () => {
  for (const length of [31, 32, 33, 65_000, 65_500, 100_000, 100_001, 131_000]) {
    const texts = ['a', 'ÿ', 'Ā', '\udc00'].map((last) => 'a'.repeat(length - 1) + last);
    for (const text of texts) expect(api.echo(text) === text).toBe(true);
    expect(api.echo([...texts, 1]).join() === [...texts, 1].join()).toBe(true);
  }
});

const rows = (last) => [...Array.from({ length: 9000 }, (_, id) => ({ id })), { last }];

test('a large value can end in a callback, a handle, or what cannot cross', () => {
  using handle = api.open('late');
  const callback = () => {};
  expect(api.echo(rows(callback)).at(-1).last).toBe(callback);
  expect(api.echo(rows(handle)).at(-1).last === handle).toBe(true);
  expect(thrownBy(() => api.echo(rows(Symbol()))).message).toMatch(/^arguments\[0\]\[9000\]\.last/);
  expect(api.echo(rows(1))).toEqual(rows(1));
});

test('a getter in a large value may throw, or send a large value of its own', () => {
  const withGetter = (get) => rows(Object.defineProperty({}, 'inner', { get, enumerable: true }));
  expect(thrownBy(() => api.echo(withGetter(() => JSON.parse(''))))).toBeInstanceOf(SyntaxError);
  expect(api.echo(withGetter(() => api.echo(rows(2))))).toEqual(rows({ inner: rows(2) }));
});

test('a getter that changes its object puts no value under the wrong key', () => {
  const make = () => ({
    get first() {
      delete this.second;
      return 1;
    },
    second: 2,
    third: 3,
  });
  expect(api.echo(make())).toEqual(structuredClone(make()));
});

test('replies still reach their calls after the counters have wrapped', () => {
  let wrong = 0;
  for (let id = 0; id < 70_000; id++) {
    const value = id % 1000 === 0 ? BigInt(id) : id;
    if (api.echo(value) !== value) wrong++;
  }
  expect(wrong).toBe(0);
});
