import { errorsOf, Scope, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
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

describe('cleanups', () => {
  const boom = new Error('boom');
  test.for([
    ['throws', raise(boom), boom],
    ['rejects', () => Promise.reject(boom), boom],
    ['throws undefined', raise(undefined), undefined],
  ])('all run, newest first, when the middle one %s', async ([, middle, expected]) => {
    const log = [];
    const scope = new Scope();
    scope.defer(() => log.push('oldest'));
    scope.defer(middle);
    scope.adopt('newest', (value) => log.push(value));
    expect(await failureOf(scope.disposeAsync())).toBe(expected);
    expect(log).toEqual(['newest', 'oldest']);
  });

  test('several errors make a chain that shows each, once, oldest first', async () => {
    const [first, second] = [new Error('first'), new TypeError('second')];
    const scope = new Scope();
    for (const error of [first, second, first]) scope.defer(raise(error));
    const error = await failureOf(scope.disposeAsync());
    expect(error).toMatchObject({ name: 'SuppressedError', error: second, suppressed: first });
    expect(error.message).toBe('2 errors: Error: first; TypeError: second');
    expect(errorsOf(error)).toEqual([first, second]);
  });

  test('a second close waits for the first, and only the first gets the errors', async () => {
    const blocked = gate();
    const scope = new Scope();
    scope.defer(() => blocked.passed);
    const first = failureOf(scope.disposeAsync());
    const second = scope.disposeAsync();
    expect(await isPending(second)).toBe(true);
    blocked.fail(boom);
    expect([await first, await second]).toEqual([boom, undefined]);
  });

  test('a promise from Symbol.dispose is not awaited, but its rejection is reported', async () => {
    const { errors, onError } = collector();
    const scope = new Scope({ onError });
    scope.use({ [Symbol.dispose]: never });
    scope.use({ [Symbol.dispose]: () => Promise.reject(boom) });
    await scope.disposeAsync();
    expect(errors).toEqual([boom]);
  });

  test('a closed scope releases what it is handed, and throws', async () => {
    const log = [];
    const { errors, onError } = collector();
    const scope = new Scope({ name: 'app', onError });
    await scope.disposeAsync();
    const error = thrownBy(() => scope.use(disposable(log, 'used')));
    expect(error).toBeInstanceOf(ReferenceError);
    expect(error).toMatchObject({
      code: 'TENURE_CLOSED',
      message: expect.stringContaining('"app"'),
    });
    expect(() => scope.adopt('adopted', (value) => log.push(value))).toThrow(ReferenceError);
    expect(() => scope.onExit(({ ok }) => log.push(ok))).toThrow(ReferenceError);
    expect(() => scope.defer(raise(boom))).toThrow(ReferenceError);
    expect(log).toEqual(['used', 'adopted', false]);
    await settle();
    expect(errors).toEqual([boom]);
  });

  test('a closed scope refuses everything that would need it open', async () => {
    const scope = new Scope();
    await scope.disposeAsync();
    for (const method of ['spawn', 'lazy', 'child', 'commit', 'move']) {
      expect(thrownBy(() => scope[method](() => {})).code).toBe('TENURE_CLOSED');
    }
    expect((await failureOf(scope.acquire(() => {}))).code).toBe('TENURE_CLOSED');
    expect(scope.signal.reason).toMatchObject({ name: 'AbortError', code: 'TENURE_CANCELLED' });
  });

  test('closing aborts, waits for tasks, closes children, and then runs the cleanups', async () => {
    const log = [];
    const work = gate();
    const scope = new Scope();
    scope.signal.addEventListener('abort', () => log.push('abort'));
    scope.child().defer(() => log.push('child'));
    scope.forget(() => work.passed.then(() => log.push('task')));
    scope.defer(() => log.push('cleanup'));
    const closing = scope.disposeAsync();
    await settle();
    work.open();
    await closing;
    expect(log).toEqual(['abort', 'task', 'child', 'cleanup']);
  });
});

describe('scale', () => {
  test.for([
    ['child', (scope) => scope.child()],
    ['use', (scope) => scope.use(new Scope())],
  ])('scopes nested 10,000 deep by %s close innermost first', async ([, nest]) => {
    const log = [];
    const root = new Scope();
    let scope = root;
    for (let depth = 0; depth < 10_000; depth++) {
      scope.defer(() => log.push(depth));
      scope = nest(scope);
    }
    scope.forget(() => {});
    expect(root.inspect().name).toBe('scope');
    await root.disposeAsync();
    expect(log).toEqual(Array.from({ length: 10_000 }, (_, index) => 9999 - index));
  });

  test('20,000 failing cleanups all come out, under a short message', async () => {
    const scope = new Scope();
    for (let index = 0; index < 20_000; index++) scope.defer(raise(index));
    const error = await failureOf(scope.disposeAsync());
    expect(errorsOf(error)).toHaveLength(20_000);
    expect(error.message).toBe('20000 errors: 19999; 19998; 19997; 19996; 19995; and 19995 more');
  });
});

describe('move', () => {
  test('hands over cleanups, tasks, lazies and the signal', async () => {
    const log = [];
    const scope = new Scope();
    const { signal } = scope;
    const lazy = scope.lazy(logged(log, 'lazy'));
    scope.use(disposable(log, 'value'));
    const moved = scope.move();
    await scope.disposeAsync();
    expect([scope.disposed, signal.aborted, moved.signal]).toEqual([true, false, signal]);
    await lazy.get();
    await moved.disposeAsync();
    expect([log, signal.aborted]).toEqual([['lazy', 'value'], true]);
  });

  test('takes what a body opened out of its reach', async () => {
    const log = [];
    const work = gate();
    let signal;
    const moved = await Scope.run(async (scope) => {
      ({ signal } = scope);
      await scope.acquire(logged(log, 'resource'));
      scope.forget(() => work.passed.then(() => log.push('task')));
      return scope.move();
    });
    expect([log, signal.aborted]).toEqual([[], false]);
    const closing = moved.disposeAsync();
    work.open();
    await closing;
    expect(log).toEqual(['task', 'resource']);
  });

  test('leaves a task that has moved its scope cancellable', async () => {
    await using scope = new Scope();
    const task = scope.spawn((own) => {
      const { signal } = own.move();
      return new Promise((resolve) => signal.addEventListener('abort', () => resolve('heard')));
    });
    task.cancel();
    expect(await task).toBe('heard');
  });
});

describe('outcome', () => {
  const boom = new Error('boom');
  const outcomeOf = async (body) => {
    let outcome;
    const watch = (scope) => scope.acquire((inner) => inner.onExit((seen) => (outcome = seen)));
    await body(watch).catch(() => {});
    return outcome;
  };

  test('is ok when a body or task returns, or after commit', async () => {
    const committed = async (watch) => {
      await using scope = new Scope();
      await watch(scope);
      scope.commit();
    };
    expect(await outcomeOf(committed)).toEqual({ ok: true });
    expect(await outcomeOf((watch) => Scope.run(watch))).toEqual({ ok: true });
    expect(await outcomeOf((watch) => new Scope().spawn(watch))).toEqual({ ok: true });
  });

  test('is not ok when a block just ends', async () => {
    const outcome = await outcomeOf(async (watch) => {
      await using scope = new Scope();
      await watch(scope);
    });
    expect(outcome).toMatchObject({ ok: false, error: { code: 'TENURE_CANCELLED' } });
  });

  test.for([
    ['the body', raise(boom)],
    ['a later cleanup', (scope) => scope.defer(raise(boom))],
    ['an unawaited task', (scope) => void scope.spawn(raise(boom))],
    ['a child', (scope) => scope.child().defer(raise(boom))],
  ])('carries the error when %s fails after the commit', async ([, fail]) => {
    const body = (watch) =>
      Scope.run(async (scope) => {
        await watch(scope);
        scope.commit();
        fail(scope);
      });
    expect(await outcomeOf(body)).toEqual({ ok: false, error: boom });
  });
});

describe('a stuck close', () => {
  test('names the innermost task, and runs the other cleanups', async () => {
    vi.useFakeTimers();
    const log = [];
    const scope = new Scope({ name: 'app', closeTimeout: 100 });
    await scope.acquire(logged(log, 'db'));
    const mailer = scope.child({ name: 'mailer' });
    mailer.forget(
      (task) => {
        task.defer(() => log.push('task'));
        return task.spawn(never, { name: 'flush' });
      },
      { name: 'loop' },
    );
    const closing = failureOf(scope.disposeAsync());
    await advance(100);
    const error = await closing;
    expect(error).toBeInstanceOf(TimeoutError);
    expect(error.message).toBe(
      'app/mailer/loop/flush did not finish within 100 ms while "app" was closing. The other cleanups ran.',
    );
    expect([log, vi.getTimerCount()]).toEqual([['task', 'db'], 0]);
  });

  test('gives each cleanup a full budget, also inside a resource', async () => {
    vi.useFakeTimers();
    const log = [];
    const scope = new Scope({ name: 'app', closeTimeout: 100 });
    scope.defer(() => log.push('last'));
    await scope.acquire(function pool(inner) {
      inner.defer(() =>
        new Promise((resolve) => setTimeout(resolve, 90)).then(() => log.push('slow')),
      );
      inner.defer(never);
    });
    const closing = failureOf(scope.disposeAsync());
    await advance(100);
    await advance(90);
    expect((await closing).message).toMatch(/^app\/pool\/never did not finish/);
    expect(log).toEqual(['slow', 'last']);
  });

  test('bounds a child that has no deadline of its own', async () => {
    vi.useFakeTimers();
    const { errors, onError } = collector();
    const stuck = gate();
    const scope = new Scope({ name: 'app', closeTimeout: 100, onError });
    scope.child({ name: 'child', closeTimeout: Infinity }).defer(() => stuck.passed);
    const closing = failureOf(scope.disposeAsync());
    await advance(100);
    expect((await closing).message).toMatch(/^app\/child\/cleanup did not/);
    stuck.fail('late');
    await settle();
    expect(errors).toEqual(['late']);
  });

  test.for(['forget', 'spawn', 'defer'])(
    'reports a %s that fails after it gave up',
    async (method) => {
      vi.useFakeTimers();
      const { errors, onError } = collector();
      const stuck = gate();
      const scope = new Scope({ closeTimeout: 100, onError });
      void scope[method](() => stuck.passed);
      const closing = failureOf(scope.disposeAsync());
      await advance(100);
      expect((await closing).code).toBe('TENURE_TIMEOUT');
      stuck.fail('late');
      await settle();
      expect(errors).toEqual(['late']);
    },
  );

  test('with no deadline, says once what it waits for', async () => {
    vi.useFakeTimers();
    const printed = captureConsole();
    const scope = new Scope({ name: 'app' });
    const child = scope.child({ name: 'child' });
    // Through a callback, which no stack can see through.
    const selfish = () =>
      new Promise((done) => void settle().then(() => scope.disposeAsync().then(() => done())));
    child.forget(selfish);
    void child.disposeAsync();
    await advance(0);
    await advance(9999);
    expect(printed()).toEqual([]);
    await advance(60_000);
    expect(printed()).toEqual([
      expect.stringMatching(/app\/child\/selfish.*waits on itself.*cancel\(\)/),
    ]);
  });
});

test('inspect gives the tree as plain data', async () => {
  const scope = new Scope({ name: 'app' });
  await scope.acquire((inner) => inner.forget(never, { name: 'heartbeat' }), { name: 'pool' });
  scope.lazy(function config() {});
  scope.use(new Scope({ name: 'used' }));
  scope.child({ name: 'request' }).cancel();
  const leaf = (name, kind, state, children = []) => ({ name, kind, state, children });
  expect(scope.inspect()).toEqual(
    leaf('app', 'scope', 'open', [
      leaf('pool', 'resource', 'open', [leaf('heartbeat', 'task', 'running')]),
      leaf('config', 'lazy', 'idle'),
      leaf('used', 'scope', 'open'),
      leaf('request', 'scope', 'cancelled'),
    ]),
  );
});

test("a child that its parent's abort listener closes has been aborted by then", async () => {
  const scope = new Scope();
  const child = scope.child();
  const { signal } = child;
  let wasAborted;
  child.defer(() => (wasAborted = signal.aborted));
  scope.signal.addEventListener('abort', () => void child.disposeAsync());
  await scope.disposeAsync();
  expect(wasAborted).toBe(true);
});

test('the drain waits for a cleanup that came too late, and takes its AbortError for a failure', async () => {
  const { errors, onError } = collector();
  const abort = new DOMException('not ours', 'AbortError');
  const scope = new Scope({ onError });
  scope.forget(settle);
  const closing = scope.disposeAsync();
  thrownBy(() => scope.defer(() => settle().then(settle).then(raise(abort))));
  await closing;
  expect(errors).toEqual([abort]);
});
