import { createSecretKey, X509Certificate } from 'node:crypto';
import { BlockList } from 'node:net';
import { createHistogram } from 'node:perf_hooks';
import { rootCertificates } from 'node:tls';
import fc from 'fast-check';
import { Bridge } from 'tenure/sync';
import { afterAll, describe, expect, test } from 'vitest';
import { runScript } from '../support/process.js';
import { thrownBy } from '../support/steer.js';
import { flatten, make, SPOILERS } from './modules/odd.js';
import { openLab, PRELUDE } from './support.js';

const lab = openLab();
const { api } = lab;
afterAll(() => lab[Symbol.dispose]());

test('an odd value crosses as by structured clone, by every way, whatever went before it', () => {
  using bridge = new Bridge(new URL('./modules/odd.js', import.meta.url));
  const odd = bridge.api;
  const property = fc.property(
    fc.noBias(fc.nat()),
    fc.nat(SPOILERS.length - 1),
    (seed, spoiler) => {
      expect(thrownBy(() => odd.flatten(SPOILERS[spoiler]())).code).toBe('TENURE_UNTRANSFERABLE');
      expect(thrownBy(() => odd.spoiler(spoiler)).code).toBe('TENURE_UNTRANSFERABLE');
      const expected = flatten(structuredClone(make(seed, false)));
      expect(odd.flatten(make(seed))).toBe(expected);
      expect(flatten(odd.make(seed))).toBe(expected);
      expect(odd.lend(seed, flatten)).toBe(expected);
      expect(flatten(thrownBy(() => odd.raise(seed)).field)).toBe(expected);
      expect(odd.flatten(odd.make(seed))).toBe(expected);
    },
  );
  fc.assert(property, { seed: 20, numRuns: 600 });
});

test('an imitation of a class is no verdict on the real ones, before or beside it', () => {
  const shared = new WebAssembly.Memory({ initial: 1, maximum: 1, shared: true });
  expect(thrownBy(() => api.echo(new WebAssembly.Memory({ initial: 1 }))).message).toMatch(
    /Memory/,
  );
  expect(api.echo(shared)).toBeInstanceOf(WebAssembly.Memory);
  const [, pattern, , array] = api.echo([
    Object.create(RegExp.prototype),
    /a/g,
    Object.create(null),
    Object.setPrototypeOf([1], null),
  ]);
  expect([pattern, array]).toStrictEqual([/a/g, [1]]);
});

test("each of Node's classes that structured clone takes keeps its class", async () => {
  const values = [
    createSecretKey('key', 'utf8'),
    await crypto.subtle.generateKey({ name: 'HMAC', hash: 'SHA-256' }, true, ['sign']),
    new X509Certificate(rootCertificates[0]),
    new BlockList(),
    createHistogram(),
    new File([], 'name'),
    new WebAssembly.Module(new Uint8Array([0, 97, 115, 109, 1, 0, 0, 0])),
  ];
  const classesOf = (list) => list.map((value) => value.constructor);
  expect(classesOf(api.echo(values))).toEqual(classesOf(structuredClone(values)));
});

test('a getter that throws in a result leaves no disposable after it open', () => {
  const flag = new Int32Array(new SharedArrayBuffer(4));
  const source = `(flag) => ({ meta: { get size() { throw new RangeError(); } },
    file: { [Symbol.dispose]: () => (Atomics.store(flag, 0, 1), Atomics.notify(flag, 0)) } })`;
  expect(thrownBy(() => api.passTo(source, flag))).toBeInstanceOf(RangeError);
  Atomics.wait(flag, 0, 0, 10_000);
  expect(flag[0]).toBe(1);
});

test("an error that makes errors without end does not use up another's getters", () => {
  const { errors } = api.evaluate(`{
    class E extends Error { get details() { return { a: 1 }; } }
    class Endless extends Error { get a() { return new Endless(); } get b() { return new Endless(); } }
    new AggregateError([new E(), new Endless(), new E()])
  }`);
  expect([errors[0].details, errors[2].details]).toEqual([{ a: 1 }, { a: 1 }]);
});

test('a long array keeps its holes and its other properties, and runs each getter once', () => {
  for (const hasHole of [false, true]) {
    const build = () => {
      let reads = 0;
      const array = Array.from({ length: 1000 }, (_, index) => index);
      if (hasHole) delete Object.assign(array, { extra: 1 })[3];
      return Object.defineProperty(array, 5, { get: () => ++reads });
    };
    expect(flatten(api.echo(build()))).toBe(flatten(structuredClone(build())));
  }
});

describe('an object that lies in an error too', () => {
  test('keeps its callbacks, whichever way the walk reaches it first', () => {
    const options = { hook: () => 'called' };
    const [error, { deep }] = api.echo([
      Object.assign(new Error('first'), { options, hook: options.hook }),
      { deep: [[options]] },
    ]);
    expect([deep[0][0], error.options]).toEqual([options, options]);
    expect([error.options === deep[0][0], error.hook]).toEqual([true, options.hook]);
  });

  test('is refused as it would be without the error', () => {
    const source = '{ const o = { f() {} }; [Object.assign(new Error(), { o }), [[o]]] }';
    expect(thrownBy(() => api.evaluate(source)).message).toMatch(/^result\[1\]\[0\]\[0\]\.f is a/);
  });
});

describe('an error keeps its class and its code', () => {
  test.for([
    ['a getter that throws', "{ a: { get b() { throw new Error('no') } } }", /threw Error: no/],
    [
      'a revoked proxy',
      '{ a: { b: (({ proxy, revoke }) => (revoke(), proxy))(Proxy.revocable({}, {})) } }',
      /revoked/,
    ],
  ])('with %s deep in its fields', ([, field, description]) => {
    const source = `Object.assign(new RangeError('real'), { code: 'E', field: ${field} })`;
    for (const error of [thrownBy(() => api.raise(source)), api.evaluate(source)]) {
      expect([error.constructor, error.code]).toEqual([RangeError, 'E']);
      expect(error.field.a.b).toMatch(description);
    }
  });

  test("and the getters of an error from another's getter, each of which runs once", () => {
    const error = thrownBy(() =>
      api.raise(`{
        let reads = 0;
        class Inner extends TypeError { get status() { return ++reads; } }
        new (class extends Error { get code() { return ++reads; } get inner() { return new Inner(); } })()
      }`),
    );
    expect([error.code, error.inner.constructor, error.inner.status]).toEqual([1, TypeError, 2]);
  });
});

test('any number of errors behind a getter keep their own getters', () => {
  const { issues } = api.evaluate(`{
    class Issue extends Error { get path() { return 'path'; } }
    const issues = Array.from({ length: 200 }, () => new Issue());
    new (class extends Error { get issues() { return issues; } })()
  }`);
  expect(issues.map(({ path }) => path)).toEqual(Array(200).fill('path'));
});

describe('getters and proxies are followed 10,000 deep', () => {
  const chain = (left) => ({
    get next() {
      return left > 0 ? chain(left - 1) : null;
    },
    get twin() {
      return left === Infinity ? chain(left) : null;
    },
  });
  const endlessProxy = () =>
    new Proxy({ next: 0 }, { get: (_, key) => (key === 'next' ? endlessProxy() : undefined) });

  test.for([
    ['a getter', () => chain(Infinity)],
    ['a proxy', endlessProxy],
  ])('and %s that never runs out is refused', ([, build]) => {
    expect(thrownBy(() => api.echo(build()))).toMatchObject({
      code: 'TENURE_UNTRANSFERABLE',
      message: expect.stringMatching(/^arguments\[0\]\.next.* more than 10000 levels deep/),
    });
  });

  test('and plain links do not count', () => {
    let list = chain(1);
    for (let depth = 0; depth < 12_000; depth++) list = { next: list };
    expect(flatten(api.echo(list)).split('\n')).toHaveLength(12_003);
  });

  test('and what ends before that crosses whole', () => {
    let depth = 0;
    for (let node = api.echo(chain(9990)); node.next; node = node.next) depth++;
    expect(depth).toBe(9990);
  });
});

test('objects with a prototype each, and a link to their parent, are walked once', () => {
  let reads = 0;
  let node = {
    get root() {
      return ++reads;
    },
  };
  for (let count = 0; count < 1000; count++)
    node = Object.assign(Object.create({ method() {} }), { parent: node });
  api.echo(node);
  expect(reads).toBe(1);
});

test.for([2, 40])(
  'the size of a copy with %i fields does not grow with its methods',
  async (fields) => {
    const source = `const { echo } = new Bridge(LAB).api;
    const sizeWith = (methods) => {
      class Node { constructor() { for (let at = 0; at < ${fields}; at++) this['f' + methods + at] = at; } }
      for (let at = 0; at < methods; at++) Node.prototype['m' + at] = () => {};
      const nodes = Array.from({ length: 3000 }, () => new Node());
      const before = (gc(), process.memoryUsage().heapUsed);
      globalThis['kept' + methods] = [nodes, echo(nodes)];
      return (gc(), process.memoryUsage().heapUsed - before) / nodes.length;
    };
    console.log(JSON.stringify([1, 2, 150].map(sizeWith)));`;
    const [, few, many] = JSON.parse((await runScript(PRELUDE + source, ['--expose-gc'])).stdout);
    expect(many - few).toBeLessThan(150);
  },
);
