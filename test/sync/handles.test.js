import { errorsOf } from 'tenure';
import { describe, expect, test } from 'vitest';
import { captureConsole, settle, thrownBy } from '../support/steer.js';
import { journal, openLab } from './support.js';

describe('a handle', () => {
  test('has synchronous methods and properties, can be passed back, and is released by using', async () => {
    const { file, released } = journal();
    using bridge = openLab();
    const counter = bridge.api.open('a', file);
    {
      using same = await Promise.resolve(counter);
      same.count = 10;
      expect([same.add(2), same.count, bridge.api.countOf(same), same.self() === same]).toEqual([
        12,
        12,
        12,
        true,
      ]);
    }
    counter[Symbol.dispose]();
    expect(released()).toBe('a;');
    expect(thrownBy(() => counter.add(1)).code).toBe('TENURE_CLOSED');
    expect(thrownBy(() => bridge.api.countOf(counter)).code).toBe('TENURE_CLOSED');
  });

  test('from acquire runs all the cleanup of its resource, also after a failed opening', () => {
    const { file, released } = journal();
    using bridge = openLab();
    bridge.acquire('counter', 'a', file)[Symbol.dispose]();
    expect(thrownBy(() => bridge.acquire('counter', 'b', file, 'fail')).message).toBe('half open');
    expect(thrownBy(() => bridge.acquire('counter', 'c', file, 'never')).code).toBe(
      'TENURE_DEADLOCK',
    );
    expect(released()).toBe('a;a base;b base;c base;');
    expect(bridge.acquire('label').value).toBe('primitive');
  });

  test('is released with the bridge, newest first, whatever the others do', () => {
    const { file, released } = journal();
    const bridge = openLab();
    const [first] = ['first', 'stuck', 'failing', 'last'].map((name) =>
      bridge.api.open(name, file),
    );
    const errors = errorsOf(thrownBy(() => bridge[Symbol.dispose]()));
    expect(errors.map(({ code, message }) => code ?? message)).toEqual([
      'release failed',
      'TENURE_DEADLOCK',
    ]);
    expect(released()).toBe('last;first;');
    for (const call of [() => first.count, () => bridge.api.echo(1)]) {
      expect(thrownBy(call)).toMatchObject({
        code: 'TENURE_CLOSED',
        message: expect.stringContaining('disposed'),
      });
    }
  });

  test('whose release can never finish says so, and the rest of it runs', () => {
    const { file, released } = journal();
    using bridge = openLab();
    const stuck = bridge.acquire('counter', 'stuck', file);
    expect(thrownBy(() => stuck[Symbol.dispose]()).message).toMatch(
      /^bridge\/counter\/Counter can never finish/,
    );
    expect(released()).toBe('stuck base;');
  });

  test('can lie inside a result, and is released if that result cannot cross', () => {
    const { file, released } = journal();
    {
      using bridge = openLab();
      expect(bridge.api.openNested(file).list[0].add(1)).toBe(1);
      expect(thrownBy(() => bridge.api.openNested(file, true)).code).toBe('TENURE_UNTRANSFERABLE');
    }
    expect(released()).toBe('nested;nested;');
  });

  test("that is a property or a callback's argument is only lent", () => {
    const { file, released } = journal();
    {
      using bridge = openLab();
      expect(bridge.api.open('whole', file).part.add(1)).toBe(1);
      let lent;
      expect(bridge.api.lend((counter) => (lent = counter).count, file)).toBe(0);
      expect(thrownBy(() => lent.count).code).toBe('TENURE_CLOSED');
    }
    expect(released()).toBe('whole;');
  });

  test('belongs to one bridge', () => {
    using one = openLab();
    using other = openLab();
    expect(thrownBy(() => other.api.countOf(one.api.open('a'))).code).toBe(
      'TENURE_INVALID_ARGUMENT',
    );
  });

  test("keeps its resource's timers running, even under back-to-back calls", () => {
    using bridge = openLab();
    using ticker = bridge.acquire('ticker');
    let calls = 0;
    while (ticker.ticks < 5 && calls < 1e6) calls++;
    expect(ticker.ticks).toBeGreaterThanOrEqual(5);
  });
});

describe('a callback', () => {
  test('runs on the blocked thread, at any depth, and may call the bridge', () => {
    using bridge = openLab();
    const { api } = bridge;
    const seen = [];
    expect(api.map([1, 2], (item) => seen.push(item) * 10)).toEqual([10, 20]);
    expect(api.configure({ hooks: [(word) => `${word}!`] })).toBe('deep!');
    expect(api.map([1, 2], (outer) => api.map([10], (inner) => outer + inner))).toEqual([
      [11],
      [12],
    ]);
  });

  test('may make async calls, when the module awaits it', () => {
    using bridge = openLab();
    const { api } = bridge;
    const nested = (item) => api.awaitAll([item, item], (inner) => api.later(3 - inner, inner));
    expect(api.awaitAll([1, 2], nested)).toEqual([
      [1, 1],
      [2, 2],
    ]);
  });

  test('whose result the module could not get fails the call', () => {
    using bridge = openLab();
    const error = thrownBy(() => bridge.api.map([1], (item) => bridge.api.echo(item)));
    expect(error).toMatchObject({
      code: 'TENURE_DEADLOCK',
      message: expect.stringContaining('await the callback'),
    });
  });

  test('throws its own error, by identity', () => {
    using bridge = openLab();
    const mine = new (class Mine extends Error {})();
    const raise = () => {
      throw mine;
    };
    expect(thrownBy(() => bridge.api.map([1], raise))).toBe(mine);
    expect(bridge.api.swallow(raise)).toBe('swallowed');
  });

  test('that returns a promise is a deadlock, even if the module swallows that', () => {
    using bridge = openLab();
    expect(thrownBy(() => bridge.api.swallow(async () => {})).code).toBe('TENURE_DEADLOCK');
  });

  test('lasts only as long as its call', () => {
    using bridge = openLab();
    bridge.api.keep(() => {});
    expect(thrownBy(() => bridge.api.useKept()).code).toBe('TENURE_CLOSED');
  });

  test('hears of a deadlock or a death in its own call, and a death ends the outer call too', () => {
    using bridge = openLab();
    const { api } = bridge;
    expect(api.awaitAll([1], () => thrownBy(api.never).code)).toEqual(['TENURE_DEADLOCK']);
    expect(thrownBy(() => api.map([1], () => thrownBy(api.exit).code)).code).toBe(
      'TENURE_WORKER_DIED',
    );
    expect(api.echo(1)).toBe(1);
  });
});

test('a loan lasts as long as any of its lenders', () => {
  using bridge = openLab();
  const [first, second] = [bridge.api.session(), bridge.api.session()];
  const pools = [first.pool, second.pool];
  first[Symbol.dispose]();
  expect(pools[1].count).toBe(0);
});

test("each wait of a handle's release has its own budget, whatever the call timeout", () => {
  using bridge = openLab({ timeout: 300 });
  const worker = bridge.api.thread();
  bridge.acquire('slowToRelease', 600, 600)[Symbol.dispose]();
  expect(bridge.api.thread()).toBe(worker);
});

test('a disposable that arrives while the worker is ending is released', () => {
  const { file, released } = journal();
  using bridge = openLab({ timeout: 300 });
  bridge.acquire('slowToRelease', 700);
  expect(thrownBy(() => bridge.api.openLater(500, file)).code).toBe('TENURE_TIMEOUT');
  expect([bridge.api.echo(1), released()]).toEqual([1, 'late;']);
});

test('thousands of callbacks that make async calls run one after another, in order', () => {
  using bridge = openLab();
  const items = Array.from({ length: 3000 }, (_, index) => index);
  const finished = [];
  bridge.api.awaitAll(items, (item) => finished.push(bridge.api.echo(item)));
  expect(finished).toEqual(items);
});

test('runaway recursion through callbacks is a RangeError, and the bridge goes on', () => {
  using bridge = openLab();
  const recurse = () => bridge.api.map([0], recurse);
  expect(thrownBy(recurse)).toBeInstanceOf(RangeError);
  expect(bridge.api.areSame(recurse, recurse)).toBe(true);
});

test('an async callback fails the call at once, though the module keeps trying, and its rejection is printed', async () => {
  const printed = captureConsole();
  using bridge = openLab({ timeout: Infinity });
  expect(thrownBy(() => bridge.api.insist(() => Promise.reject('inner'))).code).toBe(
    'TENURE_DEADLOCK',
  );
  await settle();
  expect(printed()).toEqual([expect.stringContaining('inner')]);
});
