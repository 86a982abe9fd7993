import { DeadlockError, LazyMap, Pool, Scope, TimeoutError } from 'tenure';
import { expect, test, vi } from 'vitest';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  settle,
} from '../support/steer.js';
import { borrow, numbered, visit } from './support.js';

const boom = new Error('boom');
const MINUTE = 60_000;
const crowd = (pool, count) => Array.from({ length: count }, () => borrow(pool.lease));
const endAll = (borrowers) => Promise.all(borrowers.map(({ end }) => end()));

test('each borrower has a value to itself, and there are 10 unless max says otherwise', async () => {
  const pool = new Pool(numbered().resource);
  expect(pool.stats).toEqual({ open: 0, leased: 0, waiting: 0 });
  const borrowers = crowd(pool, 12);
  const values = await Promise.all(borrowers.slice(0, 10).map(({ value }) => value));
  expect([new Set(values).size, pool.stats]).toEqual([10, { open: 10, leased: 10, waiting: 2 }]);
  await endAll(borrowers);
  expect(pool.stats).toEqual({ open: 10, leased: 0, waiting: 0 });
  await pool.disposeAsync();
  expect(pool.stats).toEqual({ open: 0, leased: 0, waiting: 0 });
});

test('waiters are served in order, and a newcomer does not overtake them', async () => {
  const pool = new Pool(() => 'value', { max: 1 });
  const served = [];
  const turn = (name) => Scope.run((scope) => pool.lease(scope).then(() => served.push(name)));
  await Promise.all([turn('a').then(() => turn('d')), turn('b'), turn('c')]);
  expect(served).toEqual(['a', 'b', 'c', 'd']);
});

test('a waiter that is cancelled as the value comes back does not take it along', async () => {
  const pool = new Pool(numbered().resource, { max: 1 });
  const holder = borrow(pool.lease);
  await holder.value;
  const scope = new Scope();
  scope.signal.addEventListener('abort', () => void holder.end());
  const cancelled = failureOf(pool.lease(scope));
  const next = borrow(pool.lease);
  scope.cancel('enough');
  expect([await cancelled, (await next.value).id]).toEqual(['enough', 1]);
});

test('max counts a value that is opening or closing', async () => {
  const [opening, closing] = [gate(), gate()];
  const { resource, values } = numbered(
    (scope) => (scope.defer(() => closing.passed), opening.passed),
  );
  const pool = new Pool(resource, { max: 1 });
  const [first, second] = crowd(pool, 2);
  await settle();
  expect(values).toHaveLength(1);
  opening.open();
  pool.invalidate(await first.value);
  await first.end();
  expect([await isPending(second.value), values.length]).toEqual([true, 1]);
  closing.open();
  expect((await second.value).id).toBe(2);
});

test('a waiter takes a value that comes back before its own has opened', async () => {
  const pool = new Pool(numbered((_, { id }) => id === 2 && never()).resource);
  const [first, second] = crowd(pool, 2);
  await first.value.then(first.end);
  expect((await second.value).id).toBe(1);
});

test('a borrower counts on an opening that another has left, unless that may hang', async () => {
  vi.useFakeTimers();
  const { resource, values } = numbered((_, { id }) => id === 1 && never());
  const pool = new Pool(resource);
  await borrow(pool.lease).end();
  const second = borrow(pool.lease);
  await advance(2000).then(second.end);
  expect(values).toHaveLength(1);
  expect((await visit(pool.lease)).id).toBe(2);
});

test('each failed opening reaches one waiter', async () => {
  const { resource, values } = numbered((_, { id }) => id < 3 && Promise.reject(id));
  const [a, b, c] = crowd(new Pool(resource, { max: 1 }), 3);
  expect([await failureOf(a.value), await failureOf(b.value), (await c.value).id]).toEqual([
    1, 2, 3,
  ]);
  expect(values).toHaveLength(3);
});

test('disposal rejects those who wait', async () => {
  const pool = new Pool(() => 'value', { max: 1 });
  const [holder, waiter] = crowd(pool, 2);
  await holder.value;
  const disposal = pool.disposeAsync();
  expect((await failureOf(waiter.value)).code).toBe('TENURE_CLOSED');
  await holder.end().then(() => disposal);
});

test('min opens ahead of need, is kept however idle, and is made up again', async () => {
  vi.useFakeTimers();
  const { resource, values } = numbered();
  await using pool = new Pool(resource, { min: 2, idleTimeout: MINUTE });
  await settle();
  expect(pool.stats.open).toBe(2);
  const borrowers = crowd(pool, 5);
  await settle().then(() => endAll(borrowers));
  await advance(10 * MINUTE);
  expect([pool.stats.open, values.length]).toEqual([2, 5]);
  pool.invalidate(await visit(pool.lease));
  await settle();
  expect([pool.stats.open, values.length]).toEqual([2, 6]);
});

test('a pool that is disposed at once opens nothing for min', async () => {
  const factory = vi.fn();
  await new Pool(factory, { min: 2 }).disposeAsync().then(settle);
  expect(factory).not.toHaveBeenCalled();
});

test.for([
  ['fail to open', () => Promise.reject(boom), {}],
  ['fail once open', (scope) => void settle().then(() => scope.fail(boom)), {}],
  ['are too old on arrival', undefined, { maxAge: 0 }],
])('min does not loop on values that %s', async ([, during, options]) => {
  vi.useFakeTimers();
  const { resource, values } = numbered(during);
  await using pool = new Pool(resource, { min: 2, onError() {}, ...options });
  for (let round = 0; round < 5; round++) await advance(10);
  expect([values.length, pool.stats.open]).toEqual([2, 0]);
});

test('a failure to open for min is reported, and made good when a borrower comes', async () => {
  const { errors, onError } = collector();
  await using app = new Scope({ onError });
  const { resource } = numbered((_, { id }) => id === 2 && Promise.reject(boom));
  const pool = app.use(new Pool(resource, { min: 2 }));
  await settle();
  expect([errors, pool.stats.open]).toEqual([[boom], 1]);
  await visit(pool.lease).then(settle);
  expect(pool.stats.open).toBe(2);
});

test('a steady trickle uses one value, so the others time out', async () => {
  vi.useFakeTimers();
  await using pool = new Pool(numbered().resource, { idleTimeout: 3 * MINUTE });
  const borrowers = crowd(pool, 3);
  await settle().then(() => endAll(borrowers));
  for (let round = 0; round < 4; round++) await visit(pool.lease).then(() => advance(MINUTE));
  expect(pool.stats.open).toBe(1);
});

test.for([
  ['refuses', ({ id }) => id > 1, []],
  ['refuses later', async ({ id }) => id > 1, []],
  ['throws for', ({ id }) => id > 1 || raise(boom)(), [boom]],
  ['rejects for', async ({ id }) => id > 1 || raise(boom)(), [boom]],
])('a value that validate %s is released, and not lent again', async ([, validate, reported]) => {
  const { errors, onError } = collector();
  const { resource, releases } = numbered();
  const pool = new Pool(resource, { max: 1, validate, onError });
  const ids = [];
  for (let round = 0; round < 3; round++) ids.push((await visit(pool.lease)).id);
  expect([ids, releases(), errors]).toEqual([[1, 2, 2], [1, 0], reported]);
});

test('a validate that refuses everything still lets each borrower have a new value', async () => {
  const pool = new Pool(numbered().resource, { max: 1, min: 1, validate: () => false });
  await settle();
  const values = await Promise.all([visit(pool.lease), visit(pool.lease)]);
  expect(values.map(({ id }) => id)).toEqual([2, 3]);
});

test('a value is not released under validate, nor lent if it was invalidated meanwhile', async () => {
  const verdict = gate();
  const { resource, releases } = numbered();
  const pool = new Pool(resource, { validate: () => verdict.passed });
  const first = await visit(pool.lease);
  const next = visit(pool.lease);
  pool.invalidate(first);
  await settle();
  expect(releases()).toEqual([0]);
  verdict.open(true);
  expect([(await next).id, releases()]).toEqual([2, [1, 0]]);
});

test('timeout ends a validate that hangs', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const { resource, releases } = numbered();
  const pool = new Pool(resource, { name: 'db', max: 1, validate: never, timeout: 50, onError });
  await visit(pool.lease);
  const next = visit(pool.lease);
  await advance(50);
  expect(errors.map(String)).toEqual(['TimeoutError: db/validate did not finish within 50 ms.']);
  expect([(await next).id, releases()]).toEqual([2, [1, 0]]);
  await pool.disposeAsync();
});

test('a validate that hangs keeps no waiter from a value that comes back, or that is idle', async () => {
  const validate = ({ id }) => id === 1 || never();
  const pool = new Pool(numbered().resource, { max: 2, validate });
  const [first, second] = crowd(pool, 2);
  await second.value.then(second.end);
  const waiter = borrow(pool.lease);
  await first.end();
  expect((await waiter.value).id).toBe(1);
  await waiter.end();
  expect((await visit(pool.lease)).id).toBe(1);
});

test('a wait of 30 s names the holders by path, longest first', async () => {
  vi.useFakeTimers();
  let now = 0;
  vi.spyOn(Date, 'now').mockImplementation(() => now);
  const pool = new Pool(() => ({}), { name: 'db', max: 2 });
  const api = new Scope({ name: 'api' });
  await api.child({ name: 'export' }).acquire(pool.lease).then(settle);
  now += 5000;
  await pool.lease(api.child({ name: 'import' }));
  const failure = failureOf(pool.lease(api.child({ name: 'report' })));
  await advance(29_999);
  expect(await isPending(failure)).toBe(true);
  now += 30_000;
  await advance(1);
  expect(await failure).toBeInstanceOf(TimeoutError);
  expect((await failure).message).toBe(
    'api/report waited 30000 ms for "db". All 2 are leased, longest by api/export (35 s) and api/import (30 s).',
  );
  expect([pool.stats.waiting, vi.getTimerCount()]).toEqual([0, 0]);
});

test('waitTimeout says so if it is an opening that is slow', async () => {
  vi.useFakeTimers();
  const { value } = borrow(new Pool(never, { name: 'db', waitTimeout: 50 }).lease);
  await advance(50);
  expect((await failureOf(value)).message).toBe(
    'borrower waited 50 ms for "db". It has 1 opening, 0 closing and 0 leased.',
  );
});

test.for([
  ['its own scope', (scope, lease) => lease(scope)],
  ['its parent', (scope, lease) => lease(scope.child())],
  ['the scope that spawned it', (scope, lease) => scope.spawn(lease)],
  ['the scope that acquires it', (scope, lease) => scope.acquire(lease)],
])('a borrower gets a DeadlockError if %s holds the whole pool', async ([, again]) => {
  const { lease } = new Pool(() => ({}), { name: 'db', max: 2 });
  await using scope = new Scope({ name: 'job' });
  await lease(scope);
  await scope.acquire(lease);
  const error = await failureOf(again(scope, lease));
  expect(error).toBeInstanceOf(DeadlockError);
  expect(error.message).toMatch(/^job.* can never get a lease on "db": .* hold all 2\./);
});

test.for([
  ['at once', undefined],
  ['slowly', settle],
])(
  'a waiter gets a DeadlockError when the last value opens %s for its own scope',
  async ([, during]) => {
    const { lease } = new Pool(numbered(during).resource, { max: 2 });
    await using scope = new Scope();
    const results = await Promise.allSettled([lease(scope), lease(scope), lease(scope.child())]);
    expect(results.map(({ reason }) => reason?.code)).toEqual([
      undefined,
      undefined,
      'TENURE_DEADLOCK',
    ]);
  },
);

test('there is no DeadlockError while a sibling or a child holds a value', async () => {
  const { lease } = new Pool(numbered().resource, { max: 2 });
  await using scope = new Scope();
  const child = scope.child();
  await Promise.all([lease(scope), lease(child)]);
  const waits = [scope.spawn(lease), lease(scope)];
  expect(await isPending(Promise.race(waits))).toBe(true);
  await child.disposeAsync();
  expect((await Promise.all(waits)).map(({ id }) => id)).toEqual([2, 2]);
});

test('there is no DeadlockError while another value of the same map holds the pool', async () => {
  const pool = new Pool(numbered().resource, { max: 1 });
  const tenants = new LazyMap(pool.lease);
  await visit(tenants.lease, 'a');
  const waiting = visit(tenants.lease, 'b');
  expect(await isPending(waiting)).toBe(true);
  tenants.invalidate('a');
  expect(await waiting).toMatchObject({ id: 1, releases: 0 });
});

test('ten thousand waiters take their turns on one value', async () => {
  const pool = new Pool(settle, { max: 1 });
  const served = await Promise.all(Array.from({ length: 10_000 }, () => visit(pool.lease)));
  expect([served.length, pool.stats]).toEqual([10_000, { open: 1, leased: 0, waiting: 0 }]);
});
