import { Cause, Context, Effect, Exit, Fiber, Layer, Schedule } from 'effect';
import { errorsOf, Scope, sleep } from 'tenure';
import { fromEffect, fromLayer, fromSchedule, toEffect, toLayer } from 'tenure/effect';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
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

const [boom, bang, bust] = ['boom', 'bang', 'bust'].map((message) => new Error(message));
const finalizer = (action) =>
  Effect.addFinalizer((exit) => Effect.promise(async () => action(exit)));
const reasonsOf = ({ cause }) =>
  cause.reasons.map((reason) => [reason._tag, reason.error ?? reason.defect]);

describe('fromEffect', () => {
  test.for([
    ['success', () => {}, undefined],
    ['failure', raise(boom), [['Fail', boom]]],
    [
      'interruption',
      (scope) => (scope.cancel('stop'), sleep(1, scope)),
      [['Interrupt', undefined]],
    ],
  ])("finalizers run at release, and see the owner's %s", async ([, body, expected]) => {
    const exits = [];
    await Scope.run(async (scope) => {
      await scope.acquire(fromEffect(finalizer((exit) => exits.push(exit))));
      expect(exits).toEqual([]);
      await body(scope);
    }).catch(() => {});
    expect(exits.map((exit) => (Exit.isSuccess(exit) ? undefined : reasonsOf(exit)))).toEqual([
      expected,
    ]);
  });

  test('every reason of a cause survives by identity, those of finalizers too', async () => {
    const effect = Effect.gen(function* () {
      yield* Effect.addFinalizer(() => Effect.die(bust));
      yield* Effect.failCause(
        Cause.fromReasons([Cause.makeFailReason(boom), Cause.makeDieReason(bang)]),
      );
    });
    const errors = errorsOf(await failureOf(new Scope().acquire(fromEffect(effect))));
    expect(errors.map((error) => [boom, bang, bust].indexOf(error))).toEqual([0, 1, 2]);
  });

  test('an aborted signal starts nothing, and its reason is kept', async () => {
    const started = vi.fn();
    const running = Scope.run(fromEffect(Effect.sync(started)), {
      signal: AbortSignal.abort(boom),
    });
    expect([await failureOf(running), started.mock.calls]).toEqual([boom, []]);
  });

  test('cancelling a task interrupts it, waits for its finalizers, and is clean', async () => {
    const slow = gate();
    await using scope = new Scope();
    const task = scope.spawn(
      fromEffect(
        Effect.andThen(
          finalizer(() => slow.passed),
          Effect.never,
        ),
      ),
    );
    task.cancel('stop');
    expect(await isPending(task)).toBe(true);
    slow.open();
    expect(await failureOf(task)).toBe('stop');
  });

  test('a timeout waits for an uninterruptible acquisition, and releases it in order', async () => {
    vi.useFakeTimers();
    const log = [];
    const late = gate();
    const effect = Effect.andThen(
      finalizer(() => log.push('older')),
      Effect.acquireRelease(
        Effect.promise(() => late.passed),
        () => Effect.sync(() => log.push('late')),
      ),
    );
    const opening = failureOf(new Scope().acquire(fromEffect(effect), { timeout: 10 }));
    await advance(10);
    late.open();
    expect([(await opening).code, log]).toEqual(['TENURE_TIMEOUT', ['late', 'older']]);
  });

  test('an error during the interruption is not lost, even after a timeout', async () => {
    const effect = Effect.onInterrupt(Effect.never, () =>
      Effect.andThen(Effect.promise(settle), Effect.die(boom)),
    );
    const { errors, onError } = collector();
    const error = await failureOf(
      new Scope({ onError }).acquire(fromEffect(effect), { timeout: 0 }),
    );
    expect([error.code, errors]).toEqual(['TENURE_TIMEOUT', [boom]]);
  });

  test('an effect that interrupts itself fails', async () => {
    expect((await failureOf(Scope.run(fromEffect(Effect.interrupt)))).code).toBe(
      'TENURE_CANCELLED',
    );
  });

  test('a second close waits for the finalizers too', async () => {
    const slow = gate();
    const scope = new Scope();
    await scope.acquire(fromEffect(finalizer(() => slow.passed)));
    const closes = [scope.disposeAsync(), scope.disposeAsync()];
    expect(await isPending(closes[1])).toBe(true);
    slow.open();
    await Promise.all(closes);
  });

  test('a disposable value is left to the finalizers', async () => {
    const log = [];
    await Scope.run((scope) => scope.acquire(fromEffect(toEffect(() => disposable(log, 'once')))));
    expect(log).toEqual(['once']);
  });
});

describe('toEffect', () => {
  const run = (effect) => Effect.runPromiseExit(Effect.scoped(effect));

  test.for([
    [Effect.void, { ok: true }],
    [Effect.fail(boom), { ok: false, error: boom }],
    [Effect.interrupt, { ok: false, error: expect.objectContaining({ code: 'TENURE_CANCELLED' }) }],
  ])('onExit sees the exit (%#)', async ([rest, expected]) => {
    const onExit = vi.fn();
    await run(
      Effect.andThen(
        toEffect((scope) => scope.onExit(onExit)),
        rest,
      ),
    );
    expect(onExit.mock.calls).toEqual([[expected]]);
  });

  test('each error becomes a reason: failures to open, and defects to release', async () => {
    const halfOpen = (scope) => (scope.defer(raise('rollback')), raise('opening')());
    expect(reasonsOf(await run(toEffect(halfOpen)))).toEqual([
      ['Fail', 'opening'],
      ['Fail', 'rollback'],
    ]);
    const badRelease = (scope) => (scope.defer(raise(bust)), scope.defer(raise(bang)));
    const exit = await run(Effect.andThen(toEffect(badRelease), Effect.fail(boom)));
    expect(reasonsOf(exit).map(([, error]) => error)).toEqual([boom, bang, bust]);
  });

  test('a defect that crosses twice is still a defect', async () => {
    const defect = new Error('defect');
    expect(reasonsOf(await run(toEffect(fromEffect(Effect.die(defect)))))).toEqual([
      ['Die', defect],
    ]);
  });

  test('interruption aborts the opening, waits for it, and releases a late value', async () => {
    const log = [];
    const late = gate();
    const aborted = gate();
    const resource = (scope) => {
      scope.signal.addEventListener('abort', aborted.open);
      scope.defer(raise(boom));
      return late.passed;
    };
    const fiber = Effect.runFork(Effect.scoped(toEffect(resource)));
    const interrupting = Effect.runPromise(Fiber.interrupt(fiber));
    await aborted.passed;
    expect(await isPending(interrupting)).toBe(true);
    late.open(disposable(log, 'late'));
    await interrupting;
    expect(log).toEqual(['late']);
    expect(reasonsOf(await Effect.runPromise(Fiber.await(fiber)))).toContainEqual(['Die', boom]);
  });

  test('a task that fails in the open resource is not lost', async () => {
    const resource = (scope) => void scope.spawn(() => settle().then(raise(boom)));
    const exit = await run(
      Effect.andThen(
        toEffect(resource),
        Effect.promise(() => settle().then(settle)),
      ),
    );
    expect(reasonsOf(exit)).toEqual([['Die', boom]]);
  });

  test('can be run again, each time afresh', async () => {
    const log = [];
    const effect = toEffect(logged(log, 'released'));
    await run(Effect.all([effect, effect]));
    expect(log).toHaveLength(2);
  });
});

test('the two kinds, interleaved, are released in reverse', async () => {
  const log = [];
  const mixed = Effect.gen(function* () {
    yield* finalizer(() => log.push(2));
    yield* toEffect(logged(log, 3));
    yield* finalizer(() => log.push(4));
  });
  await Scope.run(async (scope) => {
    await scope.acquire(logged(log, 1));
    await scope.acquire(fromEffect(mixed));
    await scope.acquire(logged(log, 5));
  });
  expect(log).toEqual([5, 4, 3, 2, 1]);
});

test('layers go both ways', async () => {
  const log = [];
  const [Db, Repo] = [Context.Service('Db'), Context.Service('Repo')];
  const RepoLive = Layer.effect(
    Repo,
    Effect.tap(Effect.service(Db), () => finalizer(() => log.push('repo'))),
  );
  const layer = Layer.provide(RepoLive, toLayer(Db, logged(log, 'db')));
  const repo = await Scope.run(async (scope) =>
    Context.get(await scope.acquire(fromLayer(layer)), Repo),
  );
  expect([repo, log]).toEqual(['db', ['repo', 'db']]);
});

describe('fromSchedule', () => {
  test('gives its delays, with a state for each run, and is fed the errors', async () => {
    const policy = fromSchedule(
      Schedule.while(Schedule.exponential(10), ({ input }) => input !== bang),
    );
    const next = policy.start();
    expect([
      await next(boom),
      await next(boom),
      await policy.start()(boom),
      await next(bang),
    ]).toEqual([10, 20, 10, undefined]);
  });

  test('drives a retry', async () => {
    const resource = vi.fn(raise(boom));
    const retry = fromSchedule(Schedule.recurs(2));
    expect([
      await failureOf(new Scope().acquire(resource, { retry })),
      resource.mock.calls.length,
    ]).toEqual([boom, 3]);
  });

  test('that fails loses neither error', async () => {
    const retry = fromSchedule(Schedule.while(Schedule.forever, () => Effect.fail(bang)));
    expect(errorsOf(await failureOf(new Scope().acquire(raise(boom), { retry })))).toEqual([
      boom,
      bang,
    ]);
  });
});

test.for([fromEffect, fromLayer, fromSchedule, toEffect, toLayer])(
  '%o refuses what is not its kind',
  (convert) => {
    expect(thrownBy(() => convert(never())).code).toBe('TENURE_INVALID_ARGUMENT');
  },
);

test('a foreign AbortError is a failure at the border, and an interruption stays one', async () => {
  const abort = new DOMException('not ours', 'AbortError');
  const exits = [];
  await failureOf(
    Scope.run((scope) =>
      scope.acquire(fromEffect(finalizer((exit) => exits.push(exit)))).then(raise(abort)),
    ),
  );
  exits.push(await Effect.runPromiseExit(Effect.scoped(toEffect(fromEffect(Effect.interrupt)))));
  expect(exits.map(reasonsOf)).toEqual([[['Fail', abort]], [['Interrupt', undefined]]]);
});
