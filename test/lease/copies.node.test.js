import { createRequire } from 'node:module';
import { AsyncLazy, Pool, Scope, Semaphore, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { failureOf, gate, isPending, never, settle } from '../support/steer.js';
import { FACES, freezeFor, numbered, visit } from './support.js';

const other = createRequire(import.meta.url)('../../dist-cjs/index.cjs');

test('the CommonJS build is another copy', () => {
  expect(other.Scope).not.toBe(Scope);
});

test("a semaphore's permit is kept by an abandoned holder of another copy, until it ends", async () => {
  const lock = new Semaphore(1);
  const slow = gate();
  const hold = (scope) => lock.lease(scope).then(() => slow.passed);
  await failureOf(other.Scope.run(hold, { timeout: 1 }));
  const next = visit(lock.lease);
  expect(await isPending(next)).toBe(true);
  slow.open();
  await next;
});

describe.for(FACES)('%s, with another copy of the package', ([, make]) => {
  test('keeps a value for its scope, which does not release it', async () => {
    const { resource, releases } = numbered();
    const { owner, lease, invalidate } = make(resource);
    const scope = new other.Scope();
    invalidate(await scope.acquire(lease));
    const disposal = owner.disposeAsync();
    expect([await isPending(disposal), releases()]).toEqual([true, [0]]);
    await scope.disposeAsync().then(() => disposal);
    expect(releases()).toEqual([1]);
  });

  test('ends the wait of its scope when that is cancelled, and refuses one that is closed', async () => {
    const { lease } = make(never, { timeout: 1e9 });
    const scope = new other.Scope();
    const waiting = failureOf(lease(scope));
    scope.cancel('enough');
    expect(await waiting).toBe('enough');
    await scope.disposeAsync();
    expect(await failureOf(lease(scope))).toBe('enough');
  });

  test('takes its lazy along when a value is invalidated or expires', async () => {
    const { owner, lease, invalidate } = make(numbered().resource, { maxAge: 60_000 });
    const client = new other.AsyncLazy(async (scope) => ({ inner: await lease(scope) }));
    invalidate((await client.get()).inner);
    expect((await client.get()).inner.id).toBe(2);
    freezeFor(vi, 120_000);
    expect((await client.get()).inner.id).toBe(3);
    await owner.disposeAsync();
  });

  test('does not lend again what its scope abandoned', async () => {
    const { lease } = make(numbered().resource);
    await failureOf(other.Scope.run((scope) => lease(scope).then(never), { timeout: 20 }));
    await settle();
    expect((await visit(lease)).id).toBe(2);
  });
});

test('a scope of another copy that holds the whole pool is named in a DeadlockError', async () => {
  const { lease } = new Pool(() => ({}), { max: 1 });
  await using app = new other.Scope({ name: 'app' });
  await lease(app);
  const error = await failureOf(lease(app.child({ name: 'job' })));
  expect(error.message).toMatch(/^app\/job can never get a lease/);
});

test.for([
  ['get()', (lazy) => lazy.get()],
  ['get(scope)', (lazy, scope) => lazy.get(scope)],
])('lazies of two copies await each other by %s with no false alarm', async ([, get]) => {
  let lazy = new AsyncLazy(() => sleep(60).then(() => 'value'));
  for (const Lazy of [other.AsyncLazy, AsyncLazy, other.AsyncLazy]) {
    const inner = lazy;
    lazy = new Lazy(async (scope) => await get(inner, scope));
  }
  expect(await lazy.get()).toBe('value');
});
