import { AsyncLazy, DeadlockError, Scope, sleep } from 'tenure';
import { describe, expect, test } from 'vitest';
import { failureOf, gate, settle } from '../support/steer.js';

/** Makes lazies that can refer to each other by name. */
function lazies(factories) {
  const all = {};
  for (const [name, factory] of Object.entries(factories)) {
    all[name] = new AsyncLazy((scope) => factory(all, scope), { name });
  }
  return all;
}

// JavaScriptCore's stacks do not say who awaits a function.
const hasAsyncStacks = !globalThis.Bun;

describe.for([
  ['declared with get(scope)', (lazy, scope) => lazy.get(scope), true],
  ['left for the stack to show', (lazy) => lazy.get(), hasAsyncStacks],
])('a cycle %s', ([, get, isSupported]) => {
  const it = test.runIf(isSupported);

  it('is found when a factory awaits itself', async () => {
    const { a } = lazies({ a: (all, scope) => get(all.a, scope) });
    const error = await failureOf(a.get());
    expect(error).toBeInstanceOf(DeadlockError);
    expect(error.message).toMatch(/^"a" can never finish: a -> a\./);
  });

  it.for([
    ['at one point', ['a'], () => {}],
    ['at two points', ['a', 'b'], () => {}],
    ['at one point, after an await', ['a'], settle],
    ['at two points, after an await', ['a', 'b'], settle],
  ])('is found when entered %s', async ([, entries, pause]) => {
    const needs = (name) => async (all, scope) => {
      const pausing = pause();
      if (pausing) await pausing;
      return await get(all[name], scope);
    };
    const all = lazies({ a: needs('b'), b: needs('a') });
    const errors = await Promise.all(entries.map((name) => failureOf(all[name].get())));
    for (const { message } of errors) expect(message).toMatch(/a -> b -> a|b -> a -> b/);
  });

  it('is found through Promise.all and an inner resource', async () => {
    const { a } = lazies({
      a: (all, scope) => Promise.all([1, get(all.b, scope)]),
      b: (all, scope) => scope.acquire((inner) => get(all.a, inner)),
    });
    expect((await failureOf(a.get())).code).toBe('TENURE_DEADLOCK');
  });

  test('is not seen in a diamond', async () => {
    const viaShared = (all, scope) => get(all.shared, scope);
    const { top } = lazies({
      top: (all, scope) => Promise.all([get(all.left, scope), get(all.right, scope)]),
      left: viaShared,
      right: viaShared,
      shared: () => sleep(40).then(() => 'shared'),
    });
    expect(await top.get()).toEqual(['shared', 'shared']);
  });
});

test.runIf(hasAsyncStacks).for([
  ['an awaited task', (a, scope) => scope.spawn(() => a.get())],
  ['Scope.run', (a) => Scope.run(() => a.get())],
  [
    'a promise that is awaited only later',
    async (a) => {
      const early = a.get();
      await sleep(50);
      await early;
    },
  ],
])('a cycle is found through %s', async ([, factory]) => {
  const { a } = lazies({ a: (all, scope) => factory(all.a, scope) });
  expect((await failureOf(a.get())).code).toBe('TENURE_DEADLOCK');
});

test.for([
  ['a timer', (get) => setTimeout(() => get(), 0)],
  ['a forgotten task', (get, scope) => scope.forget(get)],
  ['an unawaited task', (get, scope) => void scope.spawn(get)],
  ['a floating call', (get) => void get()],
  ['a race that has been won', (get) => Promise.race([get(), 'won'])],
])('no false alarm for %s that the factory set off', async ([, setOff]) => {
  const result = gate();
  const { a } = lazies({
    async a(all, scope) {
      await setOff(
        async (task) => result.open(await all.a.get(task).catch((error) => error)),
        scope,
      );
      // Long enough for the waiter to be asked who awaits it.
      await sleep(40);
      return 'value';
    },
  });
  expect([await a.get(), await result.passed]).toEqual(['value', 'value']);
});
