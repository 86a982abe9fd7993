import { AsyncLazy, backoff, Scope, TimeoutError } from 'tenure';
import { expect, test, vi } from 'vitest';
import {
  advance,
  captureConsole,
  collector,
  disposable,
  failureOf,
  gate,
  isPending,
  logged,
  never,
  raise,
  settle,
  thrownBy,
} from '../support/steer.js';

const boom = new Error('boom');

test('callers share one attempt and its failure, and the next caller tries again', async () => {
  const factory = vi.fn().mockRejectedValueOnce(boom).mockResolvedValue('value');
  const lazy = new AsyncLazy(factory);
  expect(lazy.state).toBe('idle');
  const callers = [lazy.get(), lazy.get()].map(failureOf);
  expect(lazy.state).toBe('starting');
  expect(await Promise.all(callers)).toEqual([boom, boom]);
  expect(thrownBy(() => lazy.value)).toMatchObject({ code: 'TENURE_NOT_READY', cause: boom });
  expect([lazy.state, await lazy.get(), lazy.value, lazy.state]).toEqual([
    'failed',
    'value',
    'value',
    'ready',
  ]);
  expect(factory).toHaveBeenCalledTimes(2);
});

test('cacheFailure keeps a failure until reset', async () => {
  const factory = vi.fn().mockRejectedValueOnce(boom).mockResolvedValue('value');
  const lazy = new AsyncLazy(factory, { cacheFailure: true });
  expect([await failureOf(lazy.get()), await failureOf(lazy.get())]).toEqual([boom, boom]);
  await lazy.reset();
  expect(await lazy.get()).toBe('value');
});

test("a caller's signal ends only its own wait", async () => {
  const opening = gate();
  const lazy = new AsyncLazy(({ signal }) => opening.passed.then(() => signal.aborted));
  const impatient = new Scope();
  const [first, second] = [failureOf(lazy.get(impatient)), lazy.get()];
  impatient.cancel('enough');
  expect(await first).toBe('enough');
  opening.open();
  expect(await second).toBe(false);
});

test("cancelling the owner does not cancel the attempt, and a ready lazy ignores a caller's abort", async () => {
  await using scope = new Scope();
  const lazy = scope.lazy(({ signal }) => settle().then(() => signal.aborted));
  const value = lazy.get();
  scope.cancel();
  expect([await value, await lazy.get(scope)]).toEqual([false, false]);
});

test('a failure that nobody waits for goes to onError', async () => {
  const { errors, paths, onError } = collector();
  await using scope = new Scope({ name: 'app', onError });
  scope.lazy(raise(boom), { name: 'cache' }).start();
  await settle();
  expect([errors, paths]).toEqual([[boom], ['app/cache']]);
});

test('times out and retries', async () => {
  vi.useFakeTimers();
  const factory = vi.fn(never);
  const lazy = new AsyncLazy(factory, { timeout: 50, retry: backoff({ attempts: 2, delay: 10 }) });
  const result = failureOf(lazy.get());
  for (const ms of [50, 10, 50]) await advance(ms);
  expect(await result).toBeInstanceOf(TimeoutError);
  expect([factory.mock.calls.length, vi.getTimerCount()]).toEqual([2, 0]);
});

test('when the owner closes while the factory runs, it waits and releases the late value', async () => {
  const log = [];
  const late = gate();
  const scope = new Scope();
  const lazy = scope.lazy(() => late.passed);
  const waiter = failureOf(lazy.get());
  scope.defer(() => log.push('newer'));
  const closing = scope.disposeAsync();
  expect([(await waiter).code, lazy.state]).toEqual(['TENURE_CANCELLED', 'disposed']);
  late.open(disposable(log, 'late'));
  await closing;
  expect(log).toEqual(['late', 'newer']);
});

test('while its owner closes, a ready lazy answers until its turn, which is by opening order', async () => {
  const log = [];
  const scope = new Scope();
  const user = scope.lazy(async (own) => {
    await used.get(own);
    own.defer(async () => log.push(`user had ${await used.get()}`));
  });
  const used = scope.lazy(logged(log, 'used'));
  await user.get();
  await scope.disposeAsync();
  expect(log).toEqual(['user had used', 'used']);
  expect((await failureOf(used.get())).code).toBe('TENURE_CLOSED');
});

test('after a reset, the next attempt waits for a slow cleanup, and so does disposal', async () => {
  const cleanup = gate();
  let opened = 0;
  const lazy = new AsyncLazy((scope) => (scope.defer(() => cleanup.passed), ++opened));
  await lazy.get();
  const resets = [lazy.reset(), lazy.reset()];
  const next = lazy.get();
  expect([await isPending(next), await isPending(resets[1]), opened]).toEqual([true, true, 1]);
  cleanup.open();
  expect(await next).toBe(2);
});

test('a reset cancels the attempt, and the next does not overlap it', async () => {
  const log = [];
  const late = gate();
  const factory = vi
    .fn()
    .mockReturnValueOnce(late.passed)
    .mockImplementation(() => log.push('second'));
  const lazy = new AsyncLazy(factory);
  const first = failureOf(lazy.get());
  void lazy.reset();
  const second = lazy.get();
  expect((await first).message).toMatch(/was reset/);
  late.open(disposable(log, 'first released'));
  await second;
  expect(log).toEqual(['first released', 'second']);
});

test('disposal is final, and never starts an unused lazy', async () => {
  const factory = vi.fn();
  const lazy = new AsyncLazy(factory);
  await lazy[Symbol.asyncDispose]();
  const errors = [
    await failureOf(lazy.get()),
    await failureOf(lazy.reset()),
    thrownBy(() => lazy.start()),
    thrownBy(() => lazy.value),
  ];
  expect(errors.map(({ code }) => code)).toEqual(Array(4).fill('TENURE_CLOSED'));
  expect([lazy.state, factory.mock.calls]).toEqual(['disposed', []]);
});

test("onExit sees a clean stop, or else the owner's outcome", async () => {
  const outcomes = [];
  const resource = (scope) => scope.onExit(({ ok }) => outcomes.push(ok));
  const lazy = new AsyncLazy(resource);
  await lazy.get().then(() => lazy.reset());
  await lazy.get().then(() => lazy.disposeAsync());
  await failureOf(Scope.run((scope) => scope.lazy(resource).get().then(raise(boom))));
  expect(outcomes).toEqual([true, true, false]);
});

test('a task that fails inside it is reported and resets it, sparing the owner', async () => {
  const log = [];
  const heartbeat = gate();
  const { errors, onError } = collector();
  await using scope = new Scope({ onError });
  const lazy = scope.lazy(
    (own) => (void own.spawn(() => heartbeat.passed), logged(log, 'released')(own)),
  );
  await lazy.get();
  heartbeat.fail(boom);
  await settle();
  expect([errors, log, lazy.state, scope.signal.aborted]).toEqual([
    [boom],
    ['released'],
    'idle',
    false,
  ]);
});

test('resets leave nothing behind in the owner', async () => {
  await using scope = new Scope();
  const lazy = scope.lazy(() => {});
  for (let round = 0; round < 10; round++) await lazy.get().then(() => lazy.reset());
  expect(scope.inspect().children).toHaveLength(1);
});

test('an attempt with no timeout says once what it waits for', async () => {
  vi.useFakeTimers();
  const printed = captureConsole();
  const secrets = new AsyncLazy(never, { name: 'secrets', timeout: 1e9 });
  new AsyncLazy((scope) => secrets.get(scope), { name: 'config' }).start();
  await advance(60_000);
  expect(printed()).toEqual([
    expect.stringMatching(/config has been starting for 10 s.*waits for "secrets"/),
  ]);
});

test('an attempt that is queued behind a slow cleanup keeps its timeout, and never starts late', async () => {
  vi.useFakeTimers();
  const cleanup = gate();
  const factory = vi.fn((scope) => scope.defer(() => cleanup.passed));
  const lazy = new AsyncLazy(factory, { timeout: 50 });
  await lazy.get();
  const resetting = lazy.reset();
  const queued = failureOf(lazy.get());
  await advance(50);
  expect(await queued).toBeInstanceOf(TimeoutError);
  cleanup.open();
  await resetting.then(settle);
  expect(factory).toHaveBeenCalledOnce();
});

test('disposal from the abort listener of a failed value is final', async () => {
  const heartbeat = gate();
  const resource = (scope) => {
    void scope.spawn(() => heartbeat.passed);
    scope.signal.addEventListener('abort', () => void lazy.disposeAsync());
  };
  const lazy = new AsyncLazy(resource, { onError() {} });
  await lazy.get();
  heartbeat.fail(boom);
  await settle();
  expect(lazy.state).toBe('disposed');
});
