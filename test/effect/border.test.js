import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import {
  Clock,
  Config,
  ConfigProvider,
  Context,
  Effect,
  Fiber,
  Layer,
  Scope as EffectScope,
} from 'effect';
import { TestClock } from 'effect/testing';
import { CancelledError, errorsOf, Scope } from 'tenure';
import * as adapter from 'tenure/effect';
import { describe, expect, test, vi } from 'vitest';
import { ROOT } from '../support/process.js';
import { advance, collector, failureOf, gate, logged, never, raise } from '../support/steer.js';

const { fromEffect, fromLayer, toEffect, toLayer } = adapter;

// Inside the checkout, so that it finds the same Effect.
const COPY = join(ROOT, 'build/effect-copy', process.versions.node, 'dist');
cpSync(join(ROOT, 'dist'), COPY, { recursive: true });
const load = (file) => import(pathToFileURL(join(COPY, file)).href);
const other = { ...(await load('index.js')), ...(await load('for-effect-4.js')) };

const boom = new Error('boom');
const run = (effect) => Effect.runPromise(Effect.scoped(effect));
const tagsOf = async (effect) =>
  (await Effect.runPromiseExit(Effect.scoped(effect))).cause.reasons.map(({ _tag }) => _tag);
const finalizer = (action) => Effect.addFinalizer((exit) => Effect.sync(() => action(exit)));

const Tenant = Context.Reference('Tenant', { defaultValue: () => 'nobody' });
const tenant = Effect.service(Tenant);
const asAda = Effect.provideService(Tenant, 'ada');

describe.for([
  ['one copy', adapter],
  ['two copies', other],
])('with %s', ([, { fromEffect: inner }]) => {
  test('a span, a ConfigProvider and a TestClock reach an effect inside a resource', async () => {
    const read = Effect.all([
      Effect.map(Effect.currentSpan, ({ name }) => name),
      Config.String('HOST'),
      Effect.andThen(Effect.sleep('1 hour'), Clock.currentTimeMillis),
    ]);
    const program = Effect.gen(function* () {
      const fiber = yield* Effect.forkChild(toEffect((scope) => scope.acquire(inner(read))));
      yield* TestClock.adjust('1 hour');
      return yield* Fiber.join(fiber);
    }).pipe(
      Effect.withSpan('request'),
      Effect.provide(ConfigProvider.layer(ConfigProvider.fromUnknown({ HOST: 'db' }))),
      Effect.provide(TestClock.layer()),
    );
    expect(await run(program)).toEqual(['request', 'db', 3_600_000]);
  });

  test('a defect and an interruption cross twice as what they are', async () => {
    expect(await tagsOf(toEffect(inner(Effect.die(new Error('defect')))))).toEqual(['Die']);
    expect(await tagsOf(toEffect(inner(Effect.interrupt)))).toEqual(['Interrupt']);
  });

  test('a disposable that crosses twice is released once', async () => {
    const dispose = vi.fn();
    const resource = inner(toEffect(() => ({ [Symbol.dispose]: dispose })));
    await Scope.run((scope) => scope.acquire(resource));
    expect(dispose).toHaveBeenCalledOnce();
  });

  const hanging = (log) => toEffect((scope) => (logged(log, 'inner')(scope), never()));
  const withOlder = (log, effect) =>
    inner(
      Effect.andThen(
        finalizer(() => log.push('older')),
        effect,
      ),
    );

  test.for([
    ['a resource', hanging],
    ['an uninterruptible resource', (log) => Effect.uninterruptible(hanging(log))],
    ['a resource two borders down', (log) => toEffect(inner(hanging(log)))],
  ])('a deadline ends %s that hangs inside an effect', async ([, effect]) => {
    for (const start of ['acquire', 'spawn']) {
      vi.useFakeTimers();
      const log = [];
      const scope = new Scope();
      const failure = failureOf(scope[start](withOlder(log, effect(log)), { timeout: 50 }));
      await advance(50);
      expect((await failure).code).toBe('TENURE_TIMEOUT');
      await scope.disposeAsync();
      expect(log).toEqual(['inner', 'older']);
    }
  });

  test('a signal ends it too, when the close has already begun', async () => {
    const log = [];
    const controller = new AbortController();
    const scope = new Scope();
    const opening = failureOf(
      scope.acquire(withOlder(log, hanging(log)), { signal: controller.signal }),
    );
    const closing = scope.disposeAsync();
    await opening;
    expect(log).toEqual([]);
    controller.abort();
    await closing;
    expect(log).toEqual(['inner', 'older']);
  });
});

test('a deadline ends an uninterruptible acquisition, whose late value is released', async () => {
  vi.useFakeTimers();
  const log = [];
  const [late, released] = [gate(), gate()];
  const effect = Effect.andThen(
    finalizer(() => log.push('older')),
    Effect.acquireRelease(
      Effect.promise(() => late.passed),
      (value) => Effect.sync(() => released.open(value)),
    ),
  );
  const scope = new Scope();
  const failure = failureOf(scope.acquire(fromEffect(effect), { timeout: 50 }));
  await advance(50);
  await advance(100);
  expect([(await failure).code, log]).toEqual(['TENURE_TIMEOUT', ['older']]);
  await scope.disposeAsync();
  late.open('connection');
  expect(await released.passed).toBe('connection');
});

test('a finalizer can open a resource during the rollback after a deadline', async () => {
  const log = [];
  const effect = Effect.andThen(
    Effect.addFinalizer(() => Effect.orDie(Effect.scoped(toEffect(logged(log, 'undo'))))),
    toEffect(never),
  );
  await Scope.run((scope) => failureOf(scope.acquire(fromEffect(effect), { timeout: 0 })));
  expect(log).toEqual(['undo']);
});

test('an effect that was given up on does not commit, even if it succeeds', async () => {
  const exits = [];
  const [failing, query] = [gate(), gate()];
  const work = async (scope) => {
    await scope.acquire(fromEffect(finalizer(({ _tag }) => exits.push(_tag))));
    failing.open();
    await query.passed;
  };
  await failureOf(
    Scope.run(async (scope) => {
      void scope.spawn(work);
      scope.onCancel(query.open);
      await failing.passed.then(raise(boom));
    }),
  );
  expect(exits).toEqual(['Failure']);
});

describe('the context', () => {
  test.for([
    ['a task of the resource', (scope) => scope.spawn(fromEffect(tenant))],
    ['a child', (scope) => scope.child().acquire(fromEffect(tenant))],
    ['a lazy', (scope) => scope.lazy(fromEffect(tenant)).get()],
    ['a scope that it uses', (scope) => scope.use(new Scope()).acquire(fromEffect(tenant))],
    ['a group', async (scope) => (await scope.all([fromEffect(tenant)]))[0]],
  ])('reaches %s', async ([, resource]) => {
    expect(await run(asAda(toEffect(resource)))).toBe('ada');
  });

  test('reaches finalizers, and is that of each run', async () => {
    const seen = [];
    const closing = Effect.flatMap(Effect.scope, (scope) =>
      EffectScope.addFinalizer(
        scope,
        Effect.map(tenant, (name) => seen.push(name)),
      ),
    );
    const effect = toEffect(fromEffect(closing));
    await run(Effect.all([asAda(effect), effect]));
    expect(seen).toEqual(['nobody', 'ada']);
  });

  test('does not reach a lazy that others share', async () => {
    await using app = new Scope();
    const lazy = app.lazy(fromEffect(tenant));
    expect(await run(asAda(toEffect((scope) => lazy.get(scope))))).toBe('nobody');
  });

  test('does not make fromLayer borrow a layer of the build around it', async () => {
    const [Counter, User] = [Context.Service('Counter'), Context.Service('User')];
    let builds = 0;
    const counter = Layer.effect(
      Counter,
      Effect.sync(() => ++builds),
    );
    await run(Layer.build(Layer.provide(toLayer(User, fromLayer(counter)), counter)));
    expect(builds).toBe(2);
  });
});

describe('an ending is judged once', () => {
  test.for([1, 2])('cleanups that fail like an abort fail a cancelled task (%d)', async (count) => {
    const errors = Array.from(
      { length: count },
      (_, i) => new DOMException(`step ${i}`, 'AbortError'),
    );
    const opened = gate();
    const resource = (scope) => errors.toReversed().forEach((error) => scope.defer(raise(error)));
    const effect = toEffect(resource).pipe(
      Effect.andThen(Effect.sync(opened.open)),
      Effect.andThen(Effect.never),
      Effect.scoped,
    );
    const scope = new Scope();
    void scope.spawn(fromEffect(effect));
    await opened.passed;
    expect(errorsOf(await failureOf(scope.disposeAsync()))).toEqual(errors);
  });

  test("an opening that fails with another's cancellation is no interruption", async () => {
    expect(await tagsOf(toEffect(raise(new CancelledError('elsewhere'))))).toEqual(['Fail']);
    expect(await tagsOf(toEffect((scope) => scope.cancel()))).toEqual(['Interrupt']);
  });
});

test('a forgotten task inside an effect reports to the scope around that', async () => {
  const { errors, onError } = collector();
  await Scope.run(fromEffect(toEffect((scope) => scope.forget(raise(boom)))), { onError });
  expect(errors).toEqual([boom]);
});

test("an effect runs in a scope of another copy, and sees that scope's outcome", async () => {
  const exits = [];
  const resource = fromEffect(finalizer(({ cause }) => exits.push(cause.reasons[0]._tag)));
  await failureOf(other.Scope.run((scope) => scope.acquire(resource).then(raise(boom))));
  const scope = new other.Scope();
  await scope.acquire(resource);
  await scope.disposeAsync();
  expect([other.Scope === Scope, exits]).toEqual([false, ['Fail', 'Interrupt']]);
});
