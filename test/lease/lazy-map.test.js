import { LazyMap, Scope } from 'tenure';
import { expect, test, vi } from 'vitest';
import { advance, failureOf, gate, isPending, never, settle } from '../support/steer.js';
import { borrow, numbered, visit } from './support.js';

const openKeys = (values) => values.filter(({ releases }) => !releases).map(({ key }) => key);

test('all who lease a key share one value, and keys are compared as in a Map', async () => {
  const { resource, values } = numbered(settle);
  const { lease } = new LazyMap(resource);
  const keys = ['1', 1, NaN, undefined, '', {}, Symbol('key'), Object.create(null)];
  const leased = await Promise.all([...keys, ...keys].map((key) => visit(lease, key)));
  expect(values.map(({ key }) => key)).toEqual(keys);
  expect(leased.every((value, index) => value === values[index % keys.length])).toBe(true);
});

test('stats count values, those that are held, and all who wait', async () => {
  const opening = gate();
  const map = new LazyMap(numbered(() => opening.passed).resource, { max: 2 });
  const borrowers = ['a', 'a', 'b', 'c'].map((key) => borrow(map.lease, key, key));
  expect(map.stats).toEqual({ open: 0, leased: 0, waiting: 4 });
  opening.open();
  await settle();
  expect(map.stats).toEqual({ open: 2, leased: 2, waiting: 1 });
  await Promise.all(borrowers.map(({ end }) => end())).then(settle);
  expect(map.stats).toMatchObject({ leased: 0, waiting: 0 });
});

test('invalidate with no value retires whatever the key has, and no other', async () => {
  const { resource, values } = numbered();
  const map = new LazyMap(resource);
  for (const key of 'ab') await visit(map.lease, key);
  map.invalidate('a');
  map.invalidate('b', values[0]);
  map.invalidate('unknown');
  await settle();
  expect(openKeys(values)).toEqual(['b']);
});

test('a full map evicts the value that was used least recently', async () => {
  const { resource, values } = numbered();
  const { lease } = new LazyMap(resource, { max: 3 });
  for (const key of 'abcad') await visit(lease, key);
  expect(openKeys(values)).toEqual(['a', 'c', 'd']);
});

test('a full map evicts no value that is held, and waits if all are', async () => {
  const { resource, values } = numbered();
  const { lease } = new LazyMap(resource, { max: 2 });
  const [a, b, c] = ['a', 'b', 'c'].map((key) => borrow(lease, key, key));
  expect([await isPending(c.value), await visit(lease, 'a')]).toEqual([true, await a.value]);
  await b.end().then(() => c.value);
  expect(openKeys(values)).toEqual(['a', 'c']);
});

test('max counts a value that is closing, and one waiter evicts one value', async () => {
  const closing = gate();
  const { resource, values } = numbered((scope) => scope.defer(() => closing.passed));
  const map = new LazyMap(resource, { max: 2 });
  for (const key of 'ab') await visit(map.lease, key);
  const waiters = [visit(map.lease, 'c'), visit(map.lease, 'c')];
  expect([await isPending(Promise.race(waiters)), values.length, map.stats.open]).toEqual([
    true,
    2,
    1,
  ]);
  closing.open();
  await Promise.all(waiters);
  expect(openKeys(values)).toEqual(['b', 'c']);
});

test('refreshing a key of a full map evicts no other', async () => {
  const { resource, values } = numbered();
  const map = new LazyMap(resource, { max: 2 });
  for (const key of 'ab') await visit(map.lease, key);
  map.invalidate('b');
  await visit(map.lease, 'b');
  expect(values.map(({ key, releases }) => key + releases)).toEqual(['a0', 'b1', 'b0']);
});

test('a release that hangs does not keep later borrowers from evicting', async () => {
  vi.useFakeTimers();
  const { resource } = numbered((scope, { key }) => key === 'a' && scope.defer(never));
  const map = new LazyMap(resource, { max: 2 });
  for (const key of 'ab') await visit(map.lease, key);
  map.invalidate('a');
  await advance(2000);
  expect((await visit(map.lease, 'c')).key).toBe('c');
});

test('waiters get room in order, and one that is cancelled gets none', async () => {
  const { resource, values } = numbered();
  const { lease } = new LazyMap(resource, { max: 1 });
  const [holder, cancelled] = ['a', 'b'].map((key) => borrow(lease, key, key));
  const others = ['c', 'd', 'e'].map((key) => visit(lease, key));
  await holder.value.then(cancelled.end).then(holder.end);
  await Promise.all(others);
  expect(values.map(({ key }) => key)).toEqual(['a', 'c', 'd', 'e']);
});

test("a failed opening reaches that key's waiters, and leaves its room to the next", async () => {
  const { resource } = numbered((_, { key }) => key === 'bad' && Promise.reject('boom'));
  const { lease } = new LazyMap(resource, { max: 1 });
  const [a, b, c] = ['bad', 'bad', 'good'].map((key) => visit(lease, key));
  expect(await Promise.all([failureOf(a), failureOf(b)])).toEqual(['boom', 'boom']);
  expect((await c).key).toBe('good');
});

test('waitTimeout names the holders', async () => {
  vi.useFakeTimers();
  const { lease } = new LazyMap(() => ({}), { name: 'tenants', max: 1, waitTimeout: 50 });
  await borrow(lease, 'export', 'a').value;
  const { value } = borrow(lease, 'report', 'b');
  await advance(50);
  expect((await failureOf(value)).message).toMatch(
    /^report waited 50 ms for "tenants"\. All 1 are leased, longest by export \(\d+ s\)\.$/,
  );
});

test('a borrower whose own scope holds the whole map gets a DeadlockError', async () => {
  const { lease } = new LazyMap(settle, { max: 2 });
  await using scope = new Scope();
  const other = borrow(lease, 'other', 'a');
  const results = await Promise.allSettled(['a', 'b', 'c'].map((key) => lease(scope, key)));
  expect(results.map(({ reason }) => reason?.code)).toEqual([
    undefined,
    undefined,
    'TENURE_DEADLOCK',
  ]);
  expect((await failureOf(scope.spawn((task) => lease(task, 'd')))).code).toBe('TENURE_DEADLOCK');
  await other.end();
});

test('a factory can lease another key, and a cycle of keys is found', async () => {
  const next = { child: 'parent', a: 'b', b: 'a' };
  const map = new LazyMap(async (scope, key) =>
    next[key] ? `${key} of ${await map.lease(scope, next[key])}` : key,
  );
  expect(await visit(map.lease, 'child')).toBe('child of parent');
  expect((await failureOf(visit(map.lease, 'a'))).code).toBe('TENURE_DEADLOCK');
  await map.disposeAsync();
});
