import { SocketAddress } from 'node:net';
import { inspect, types } from 'node:util';
import fc from 'fast-check';
import { errorsOf, TimeoutError } from 'tenure';
import { Bridge, BridgeError } from 'tenure/sync';
import { afterAll, describe, expect, test } from 'vitest';
import { thrownBy } from '../support/steer.js';
import { openLab } from './support.js';

const bridge = openLab();
const { api } = bridge;
afterAll(() => bridge[Symbol.dispose]());

/** Shows holes, key order, `-0`, cycles, and the whole buffer behind a view. */
const show = (value) =>
  inspect(value, {
    depth: Infinity,
    maxArrayLength: Infinity,
    maxStringLength: Infinity,
    showHidden: true,
  });

test('any clonable value comes back as structured clone makes it, and the original is untouched', () => {
  const text = (maxLength) =>
    fc
      .array(fc.oneof(fc.nat(0xffff), fc.constantFrom(0, 97, 0xd800, 0xdfff)), {
        maxLength,
        size: 'max',
      })
      .map((units) => String.fromCharCode(...units));
  const views = fc
    .tuple(fc.uint8Array({ minLength: 24, maxLength: 24 }), fc.nat(2))
    .map(([{ buffer }, at]) => [
      new Float64Array(buffer, at * 8, 1),
      new DataView(buffer, at),
      new Uint8Array(buffer, at, 3),
      buffer,
    ]);
  const leaves = [
    fc.double(),
    fc.integer({ min: 0xffe0, max: 0x1_0010 }),
    fc.nat(9),
    fc.boolean(),
    text(14),
    text(200),
    views,
    fc.constantFrom(
      -0,
      null,
      undefined,
      /a/gi,
      'x'.repeat(16_360),
      'é'.repeat(20_000),
      Object(1),
      new ArrayBuffer(0),
    ),
  ];
  const key = fc.oneof(text(3), fc.constantFrom('__proto__', 'constructor', '0', '7'));
  const plain = fc.anything({ key, values: leaves.slice(0, 6) });
  const exotic = fc.anything({
    key,
    values: leaves,
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    withSparseArray: true,
    withTypedArray: true,
  });
  const tangled = fc
    .tuple(fc.sparseArray(exotic, { maxLength: 6 }), exotic)
    .map(([array, shared]) => Object.assign(array, { self: array, twice: [shared, shared] }));
  const property = fc.property(fc.oneof(plain, exotic, tangled, ...leaves), (value) => {
    const before = show(value);
    expect(show(api.echo(value))).toBe(show(structuredClone(value)));
    expect(show(value)).toBe(before);
  });
  fc.assert(property, { seed: 5, numRuns: 2000 });
});

test('what is shared stays shared', () => {
  const [object, date, bytes] = [{}, new Date(), new Uint8Array(4)];
  const copy = api.echo([object, object, date, date, bytes, bytes, bytes.buffer]);
  expect([
    copy[0] === copy[1],
    copy[2] === copy[3],
    copy[4] === copy[5],
    copy[4].buffer === copy[6],
  ]).toEqual(Array(4).fill(true));
  const shared = new Int32Array(new SharedArrayBuffer(4));
  api.echo(shared)[0] = 5;
  expect(shared[0]).toBe(5);
});

test('a hole is not hidden by another property', () => {
  const array = Object.assign([1, 2], { extra: 3 });
  delete array[0];
  expect(show(api.echo(array))).toBe(show(array));
});

test('a Buffer stays a Buffer, at any depth, and brings no neighbour from its pool', () => {
  const [copy] = api.echo(new Set([Buffer.from('abc')]));
  expect([Buffer.isBuffer(copy), copy.toString(), copy.buffer.byteLength]).toEqual([
    true,
    'abc',
    3,
  ]);
});

test('a class instance arrives as its fields, and a Blob as a Blob', async () => {
  expect(
    api.echo(
      new (class {
        x = 1;
        y() {}
      })(),
    ),
  ).toStrictEqual({ x: 1 });
  expect(api.echo(new Blob(['abc'])).size).toBe(3);
});

test('100 MB cross, as bytes and as text', () => {
  const bytes = api.evaluate('Buffer.alloc(100e6, 7)');
  expect([bytes.length, bytes.at(-1), api.evaluate("'x'.repeat(100e6)").length]).toEqual([
    100e6, 7, 100e6,
  ]);
});

test('a value 100,000 deep crosses', () => {
  let list = null;
  for (let depth = 0; depth < 100_000; depth++) list = { next: list };
  let depth = 0;
  for (let node = api.echo(list); node; node = node.next) depth++;
  expect(depth).toBe(100_000);
});

test.for([
  ['result.a[1].f is a function', () => api.evaluate('({ a: [0, { f() {} }] })')],
  ['result.tag is Symbol(x)', () => api.evaluate("({ tag: Symbol('x') })")],
  [
    'result.key is an instance of Promise',
    () => api.evaluate("new Map([['key', Promise.resolve()]])"),
  ],
  ['arguments[0] is an instance of WeakMap', () => api.echo(new WeakMap())],
  ['arguments[0].at is an instance of WeakRef', () => api.echo({ at: new WeakRef(api) })],
])('%s, which cannot cross, and the next call works', ([message, call]) => {
  const worker = api.thread();
  const error = thrownBy(call);
  expect(error).toBeInstanceOf(BridgeError);
  expect(error).toMatchObject({
    code: 'TENURE_UNTRANSFERABLE',
    message: expect.stringContaining(message),
  });
  expect(api.thread()).toBe(worker);
});

test('an unclonable argument to the very first call does no harm', () => {
  using fresh = openLab();
  expect(thrownBy(() => fresh.api.echo(Symbol())).code).toBe('TENURE_UNTRANSFERABLE');
  expect(fresh.api.echo(1)).toBe(1);
});

describe('an error', () => {
  const raised = (source) => thrownBy(() => api.raise(source));

  test('keeps its class, name, fields and causes, and shows both threads', () => {
    const error =
      raised(`new (class QueryError extends TypeError { name = 'QueryError'; sql = 'x'; })(
      'outer', { cause: Object.assign(new RangeError('inner', { cause: 3 }), { code: 'E_INNER' }) })`);
    expect([
      types.isNativeError(error),
      error instanceof TypeError,
      error.cause instanceof RangeError,
    ]).toEqual([true, true, true]);
    expect(error).toMatchObject({
      name: 'QueryError',
      message: 'outer',
      sql: 'x',
      cause: { code: 'E_INNER', cause: 3 },
    });
    expect(Object.keys(error)).toEqual(['name', 'sql']);
    expect(error.stack).toMatch(/lab\.js.*across the bridge.*values\.test\.js/s);
  });

  test('can be a DOMException, an AggregateError, a chain, or one of Tenure', () => {
    const dom = raised("new DOMException('gone', 'AbortError')");
    expect([dom instanceof DOMException, dom.name, dom.message, dom.code]).toEqual([
      true,
      'AbortError',
      'gone',
      20,
    ]);
    const aggregate = raised("new AggregateError([new URIError('a'), 2], 'both')");
    expect([aggregate instanceof AggregateError, aggregate.errors]).toEqual([
      true,
      [new URIError('a'), 2],
    ]);
    const chain = raised(
      "Object.assign(new Error(), { name: 'SuppressedError', error: new Error('b'), suppressed: 'a' })",
    );
    expect(errorsOf(chain)).toEqual(['a', new Error('b')]);
    expect(api.echo(chain).errors).toEqual(errorsOf(chain));
    expect(api.echo(new TimeoutError('late'))).toBeInstanceOf(TimeoutError);
  });

  test('arrives even with a function or a symbol on it', () => {
    const error = raised(
      "Object.assign(new Error('real'), { retry() {}, tag: Symbol('t'), code: 'E' })",
    );
    expect(error).toMatchObject({
      message: 'real',
      code: 'E',
      retry: expect.stringContaining('a function'),
      tag: expect.stringContaining('Symbol(t)'),
    });
    expect(api.echo(1)).toBe(1);
  });

  test('need not be an error', () => {
    expect(["'text'", 'undefined', 'null', '({ status: 4 })'].map(raised)).toEqual([
      'text',
      undefined,
      null,
      { status: 4 },
    ]);
  });
});

test('an export that is no function is read, and a missing one is named', () => {
  expect(api.version).toBe(7);
  expect(thrownBy(() => api.nope()).message).toMatch(
    /has no export "nope"\. It exports areSame, awaitAll/,
  );
});

describe('real async-only libraries', () => {
  test("Prettier's format", () => {
    using prettier = new Bridge(import.meta.resolve('prettier'));
    expect(prettier.api.format('a  =  1', { parser: 'babel' })).toBe('a = 1;\n');
  });

  test('PGlite, whose query error keeps its code', { tags: 'slow' }, () => {
    using databases = new Bridge(new URL('./modules/pglite.js', import.meta.url));
    using db = databases.acquire('database');
    expect(db.query('select $1::int + 1 as n', [1]).rows).toEqual([{ n: 2 }]);
    expect(thrownBy(() => db.query('select * from nowhere')).code).toBe('42P01');
  });

  test('PGlite with no wrapper: its tagged templates and transactions', { tags: 'slow' }, () => {
    using pglite = new Bridge(import.meta.resolve('@electric-sql/pglite'));
    using db = pglite.api.PGlite.create();
    db.exec('create table notes (text text)');
    const texts = () => db.sql`select text from notes where text <> ${'x'}`.rows;
    db.transaction((tx) => tx.sql`insert into notes values (${'kept'})`);
    const closed = db.transaction((tx) => {
      tx.query("insert into notes values ('rolled back')");
      const before = tx.closed;
      tx.rollback();
      return [before, tx.closed];
    });
    const mine = new Error('mine');
    const failing = (tx) => {
      tx.exec("insert into notes values ('failed')");
      throw mine;
    };
    expect(thrownBy(() => db.transaction(failing))).toBe(mine);
    expect([closed, texts()]).toEqual([[false, true], [{ text: 'kept' }]]);
  });
});

test('an object that Node clones natively keeps its class, and a shared Buffer stays shared', () => {
  expect(api.echo(new SocketAddress({ port: 80 }))).toBeInstanceOf(SocketAddress);
  const shared = Buffer.from(new SharedArrayBuffer(8), 2, 4);
  api.echo(shared)[0] = 5;
  expect(shared[0]).toBe(5);
});

test('an error inside a result crosses, whatever it holds', () => {
  const [{ reason }] = api.evaluate(
    "Promise.allSettled([Promise.reject(Object.assign(new Error('inner'), { retry() {} }))])",
  );
  expect(reason.message).toBe('inner');
});
