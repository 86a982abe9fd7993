import { AsyncLazy, errorsOf, Host, Scope, service, sleep } from 'tenure';
import { describe, expect, test } from 'vitest';
import { captureConsole, collector, failureOf, raise, settle } from '../support/steer.js';

const [boom, bang] = [new Error('boom'), new Error('bang')];
const abortError = (options) =>
  Object.assign(new Error('aborted', options), { name: 'AbortError' });

describe.for([
  ['acquire', (scope, work) => scope.acquire(work)],
  ['spawn', (scope, work) => scope.spawn(work)],
])('Promise.all of two calls of %s', ([, start]) => {
  const rollsBackBadly = (scope) => (scope.defer(raise(bang)), sleep(Infinity, scope));

  test('keeps the error of the second rollback', async () => {
    const body = (scope) => Promise.all([start(scope, raise(boom)), start(scope, rollsBackBadly)]);
    expect(errorsOf(await failureOf(Scope.run(body)))).toEqual([boom, bang]);
  });

  test('keeps it in a block too', async () => {
    const block = async () => {
      await using scope = new Scope();
      await Promise.all([start(scope, raise(boom)), start(scope, rollsBackBadly)]);
    };
    expect(errorsOf(await failureOf(block()))).toEqual([boom, bang]);
  });

  test('keeps it when both are cancelled', async () => {
    const task = new Scope().spawn((own) =>
      Promise.all([start(own, (inner) => sleep(Infinity, inner)), start(own, rollsBackBadly)]),
    );
    task.cancel();
    expect(await failureOf(task)).toBe(bang);
  });

  test('keeps the second failure, if it comes after the body has thrown', async () => {
    const second = (scope) => sleep(Infinity, scope).catch(raise(bang));
    const body = (scope) => Promise.all([start(scope, raise(boom)), start(scope, second)]);
    expect(errorsOf(await failureOf(Scope.run(body)))).toEqual([boom, bang]);
  });

  test('an error that a caller catches in an open scope is not thrown again', async () => {
    const body = (scope) =>
      failureOf(start(scope, (inner) => (inner.defer(raise(bang)), raise(boom)())));
    expect(errorsOf(await Scope.run(body))).toEqual([boom, bang]);
  });
});

describe.for([
  ['an AbortError', () => abortError()],
  ['an error caused by the reason', ({ reason }) => new Error('flush', { cause: reason })],
  ['the reason itself', ({ reason }) => reason],
])('a cleanup that throws %s', ([shape, make]) => {
  test.for([
    ['a task', (scope, work) => scope.spawn(work)],
    ['a task of a task', (scope, work) => scope.spawn((inner) => inner.spawn(work))],
    ['an opening', (scope, work) => scope.acquire(work)],
    ['a group', (scope, work) => scope.all([work])],
    [
      'a child',
      async (scope, work) => {
        await using child = scope.child();
        await work(child);
      },
    ],
    ...(shape === 'the reason itself'
      ? []
      : [['another tree', ({ signal }, work) => Scope.run(work, { signal })]]),
  ])('in %s stays a failure for the cancelled task that awaits it', async ([, start]) => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    let thrown;
    const work = (inner) => {
      inner.defer(() => raise((thrown = make(inner.signal)))());
      return sleep(Infinity, inner);
    };
    scope.forget((task) => start(task, work));
    scope.cancel();
    await scope.idle();
    expect(errors.flatMap(errorsOf)).toContain(thrown);
  });
});

describe("under the task's own aborted signal", () => {
  const timeout = new DOMException('too slow', 'TimeoutError');
  const axiosError = (signal) =>
    Object.assign(new Error('canceled'), { code: 'ERR_CANCELED', config: { signal } });
  test.for([
    ["axios's error", false, axiosError],
    ['a bare ERR_CANCELED', false, () => ({ code: 'ERR_CANCELED' })],
    [
      'an abort that it passed on to a controller of its own',
      false,
      () => abortError({ cause: 'other' }),
    ],
    ['an AbortError that some other timeout caused', true, () => abortError({ cause: timeout })],
    ["axios's error for some other timeout", true, () => axiosError(AbortSignal.abort(timeout))],
  ])('%s is a failure: %s', async ([, isFailure, make]) => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    scope.forget((own) => sleep(Infinity, own).catch(() => raise(make(own.signal))()), {
      grace: 0,
    });
    await scope.disposeAsync();
    expect(errors).toHaveLength(isFailure ? 1 : 0);
  });

  test("an AbortError for the signal's own timeout is clean", async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError, signal: AbortSignal.abort(timeout) });
    scope.forget(raise(abortError({ cause: timeout })));
    await scope.idle();
    expect(errors).toEqual([]);
  });
});

test('ERR_CANCELED with no abort is a failure', async () => {
  const error = { code: 'ERR_CANCELED' };
  expect(await failureOf(Scope.run((scope) => (void scope.spawn(raise(error)), settle())))).toBe(
    error,
  );
});

test.for([
  ['as it is', (error) => error],
  ['as a cause', (cause) => new Error('wrapped', { cause })],
])(
  'the console shows both errors of a chain that the language made, thrown %s',
  async ([, wrap]) => {
    const printed = captureConsole();
    const block = async () => {
      await using inner = new Scope();
      inner.defer(raise(bang));
      throw boom;
    };
    await using scope = new Scope({ name: 'app' });
    scope.forget(() => block().catch((error) => raise(wrap(error))()), { name: 'audit' });
    await scope.idle();
    expect(printed()).toEqual([expect.stringMatching(/app\/audit.*boom.*bang/s)]);
  },
);

describe('what is passed to use reports to its user', () => {
  const fails = (scope) => scope.forget(() => settle().then(raise(boom)));
  test.for([
    ['a scope', (options) => new Scope(options), (used) => fails(used.child())],
    ['a lazy', (options) => new AsyncLazy(fails, options), (lazy) => lazy.get()],
    [
      'a host',
      (options) => new Host([service({ name: 'a', start: fails })], options),
      (host) => host.start(),
    ],
  ])('%s, unless it has a handler of its own', async ([, make, start]) => {
    const [user, own] = [collector(), collector()];
    await using scope = new Scope({ onError: user.onError });
    const middle = scope.use(new Scope());
    await start(middle.use(make()));
    await start(middle.use(make({ onError: own.onError })));
    await settle().then(settle);
    expect([user.errors, own.errors]).toEqual([[boom], [boom]]);
  });

  test('even if two scopes use each other', async () => {
    const printed = captureConsole();
    const [a, b] = [new Scope(), new Scope()];
    a.use(b);
    b.use(a);
    a.forget(raise(boom));
    await a.idle();
    expect(printed()).toHaveLength(1);
  });
});

test.for([
  ['children', (scope, next) => next(scope.child())],
  ['used scopes', (scope, next) => next(scope.use(new Scope()))],
  ['resources', (scope, next) => scope.acquire(next)],
  ['tasks', (scope, next) => scope.spawn(next)],
])('each error of %s nested 2,000 deep comes out once, innermost first', async ([, nest]) => {
  const level = (depth) => async (scope) => {
    await undefined;
    scope.defer(raise(depth));
    if (depth < 1999) await nest(scope, level(depth + 1));
  };
  const errors = errorsOf(await failureOf(Scope.run(level(0))));
  expect(errors).toEqual(Array.from({ length: 2000 }, (_, index) => 1999 - index));
});

test.for([0, 1, 2, 3])(
  'Promise.all keeps a second failure that comes %d microtasks after the first',
  async (ticks) => {
    const second = async (inner) => {
      inner.defer(raise('rollback'));
      for (let tick = 0; tick < ticks; tick++) await undefined;
      throw bang;
    };
    const body = (scope) =>
      Promise.all([scope.acquire(async () => raise(boom)()), scope.acquire(second)]);
    expect(errorsOf(await failureOf(Scope.run(body)))).toEqual([boom, bang, 'rollback']);
  },
);

test('failures that a caller has handled one after the other are not thrown again', async () => {
  await using scope = new Scope();
  const badly = (inner) => (inner.defer(raise(bang)), raise(boom)());
  for (let round = 0; round < 3; round++)
    expect(errorsOf(await failureOf(scope.acquire(badly)))).toHaveLength(2);
});

test("a root's cleanup that throws the reason of the signal it follows is reported", async () => {
  const { errors, onError } = collector();
  const outer = new Scope();
  const body = (inner) => (inner.defer(() => sleep(1, inner)), sleep(Infinity, inner));
  outer.forget(({ signal }) => Scope.run(body, { signal, onError }), { grace: 0 });
  await outer.disposeAsync();
  expect(errors).toEqual([outer.signal.reason]);
});

test('a late awaiter takes a failure back from a scope that was moved', async () => {
  const moved = await Scope.run(async (scope) => {
    const task = scope.spawn(raise(boom));
    await settle();
    const heir = scope.move();
    await failureOf(task);
    return heir;
  });
  await expect(moved.disposeAsync()).resolves.toBeUndefined();
});

function revoked() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

test.for([
  ...['code', 'name', 'cause', 'config'].map((key) => [
    `whose ${key} throws`,
    Object.defineProperty({}, key, { get: raise(bang) }),
  ]),
  ['that is a revoked proxy', revoked()],
])('an error %s is a failure like any other', async ([, odd]) => {
  const seen = [];
  const scope = new Scope({ onError: (error) => void seen.push(error === odd) });
  scope.forget((own) => sleep(Infinity, own).catch(raise(odd)));
  scope.defer(raise(odd));
  await scope.disposeAsync().catch((error) => void seen.push(error === odd));
  expect(seen).toEqual([true, true]);
});

test('a proxy that refuses unknown keys can be adopted', async () => {
  const log = [];
  const strict = new Proxy({}, { get: raise(bang) });
  await Scope.run((scope) => void scope.adopt(strict, () => log.push('released')));
  expect(log).toEqual(['released']);
});

test('an awaited task whose cleanup throws at once fails its awaiter, and not its scope', async () => {
  await using scope = new Scope();
  const awaiting = async () => await scope.spawn((own) => own.defer(raise(boom)));
  expect([await failureOf(awaiting()), scope.signal.aborted]).toEqual([boom, false]);
});

test('failures side by side that the body has handled do not come back', async () => {
  const badly = (inner) => (inner.defer(raise('rollback')), raise(bang)());
  const both = (scope) => [scope.acquire(raise(boom)), scope.acquire(badly)];
  expect(await Scope.run((scope) => Promise.allSettled(both(scope)).then(() => 'fallback'))).toBe(
    'fallback',
  );
  expect(await failureOf(Scope.run((scope) => Promise.any(both(scope))))).toBeInstanceOf(
    AggregateError,
  );
});

test.for([
  ['wraps it as a cause', (all) => all([]).catch((cause) => raise(new Error('wrap', { cause }))())],
  ['has caught an earlier one', (all, scope) => all([scope.acquire(raise('x')).catch(() => {})])],
  [
    'fails to dispose too',
    async (all) => {
      await using _ = { [Symbol.asyncDispose]: raise(new Error('dispose')) };
      await all([]);
    },
  ],
])(
  'a failure that Promise.all drops is kept if the body gets the first and %s',
  async ([, body]) => {
    const rollback = new Error('rollback');
    const second = (own) => (own.defer(raise(rollback)), raise(bang)());
    const run = (scope) =>
      body(
        (more) => Promise.all([...more, scope.acquire(raise(boom)), scope.acquire(second)]),
        scope,
      );
    expect(errorsOf(await failureOf(Scope.run(run)))).toEqual(
      expect.arrayContaining([bang, rollback]),
    );
  },
);

test('failures that were caught beside the one that ends the body stay caught', async () => {
  const optional = (scope) => scope.acquire(raise(bang)).catch(() => {});
  const body = (scope) =>
    Promise.all([optional(scope), optional(scope), scope.acquire(raise(boom))]);
  expect(await failureOf(Scope.run(body))).toBe(boom);
});
