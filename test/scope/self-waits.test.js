import { DeadlockError, Scope, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  collector,
  failureOf,
  gate,
  logged,
  never,
  raise,
  settle,
} from '../support/steer.js';

// JavaScriptCore's stacks do not say who awaits a function.
const it = test.runIf(!globalThis.Bun);

describe('awaiting the close of its own scope is a DeadlockError, and the close goes on', () => {
  it.for([
    ['a forgotten task', (scope, selfish) => scope.forget(selfish)],
    ['an awaited task', (scope, selfish) => void (async () => await scope.spawn(selfish))()],
    ['a task of a task', (scope, selfish) => scope.forget((own) => own.spawn(selfish))],
    ['a task of a child', (scope, selfish) => scope.child().forget(selfish)],
    ['a task of a resource', (scope, selfish) => scope.acquire((inner) => inner.forget(selfish))],
    ['a task of a used scope', (scope, selfish) => scope.use(new Scope()).forget(selfish)],
    ['an item of a group', (scope, selfish) => void scope.all([selfish])],
    ['an opening', (scope, selfish) => void failureOf(scope.acquire(selfish))],
    ['a cleanup', (scope, selfish) => (scope.defer(selfish), void scope.disposeAsync())],
    [
      'a task of another tree that its task awaits',
      (scope, selfish) => scope.forget(() => Scope.run(selfish)),
    ],
  ])('for %s', async ([, start]) => {
    const log = [];
    const error = gate();
    const scope = new Scope({ name: 'app' });
    logged(log, 'released')(scope);
    await start(scope, async () => {
      await settle();
      error.open(await failureOf(scope.disposeAsync()));
    });
    expect(await error.passed).toBeInstanceOf(DeadlockError);
    await scope.disposeAsync();
    expect([(await error.passed).message, log]).toEqual([
      expect.stringMatching(/^"app" can never finish: app -> /),
      ['released'],
    ]);
  });

  it('and its errors go to onError', async () => {
    const reported = gate();
    const scope = new Scope({ onError: reported.open });
    scope.defer(raise('cleanup'));
    scope.forget(() => failureOf(scope.disposeAsync()));
    expect(await reported.passed).toBe('cleanup');
  });
});

it("two tasks that await the close of each other's scope are told so", async () => {
  const { errors, onError } = collector();
  const [a, b] = [new Scope({ onError }), new Scope({ onError })];
  a.forget(() => settle().then(() => b.disposeAsync()));
  b.forget(() => settle().then(() => a.disposeAsync()));
  await Promise.all([a.idle(), b.idle()]);
  expect(errors).toEqual([expect.any(DeadlockError)]);
});

it('a task that awaits idle() above it is told so', async () => {
  const scope = new Scope();
  const waits = [() => scope.idle(), (own) => scope.idle(own)];
  for (const wait of waits)
    expect(await failureOf(scope.child().spawn(wait))).toBeInstanceOf(DeadlockError);
  const request = scope.child({ signal: new AbortController().signal });
  expect(await failureOf(request.spawn(waits[1]))).toBeInstanceOf(DeadlockError);
});

test('a slow close raises no false alarm', async () => {
  const scope = new Scope();
  const closes = [];
  const close = () => closes[closes.push(scope.disposeAsync()) - 1];
  const begin = gate();
  // Long enough for every waiter to be asked who awaits it.
  const slowly = (setOff) => async (own) => {
    await begin.passed;
    await setOff(own);
    await sleep(900);
  };
  scope.forget(slowly(() => void close()));
  scope.forget(slowly(() => setTimeout(close, 0)));
  scope.forget(slowly(() => Promise.race([close(), 'won'])));
  scope.forget(slowly(() => new Scope().forget(close)));
  scope.forget(slowly((own) => (own.defer(() => sleep(900)), own.disposeAsync())));
  const child = scope.child();
  child.defer(() => sleep(900));
  scope.forget(slowly(() => child.disposeAsync()));
  begin.open();
  await settle().then(settle);
  expect(await Promise.all(closes)).toEqual(Array(4).fill(undefined));
});

it.for([
  ['at once', (other) => other.idle()],
  ['after an await', (other) => settle().then(() => other.idle())],
])(
  'a stuck cleanup that awaits idle() %s is named with the task that it waits for',
  async ([, wait]) => {
    vi.useFakeTimers();
    const other = new Scope({ name: 'mailer' });
    other.forget(never, { name: 'send' });
    const scope = new Scope({ name: 'app', closeTimeout: 50 });
    scope.defer(function flush() {
      return wait(other);
    });
    const closing = failureOf(scope.disposeAsync());
    await settle();
    await advance(50);
    expect((await closing).message).toMatch(/^app\/flush, mailer\/send did not finish/);
  },
);

test('a wait that has another way out raises no alarm', async () => {
  const scope = new Scope();
  const patient = new Scope();
  const answers = [
    scope.spawn(() => Promise.race([scope.idle(), sleep(300).then(() => 'timer')])),
    scope.spawn(() => Promise.race([scope.disposeAsync(), sleep(300).then(() => 'timer')])),
    patient.spawn(() =>
      patient.idle({ signal: AbortSignal.timeout(900) }).catch(({ name }) => name),
    ),
  ];
  expect(await Promise.all(answers)).toEqual(['timer', 'timer', 'TimeoutError']);
});

test('a scope that follows a signal is a way out of a wait too', async () => {
  const app = new Scope();
  const limit = new Scope({ signal: AbortSignal.timeout(900) });
  expect((await failureOf(app.spawn(() => app.idle(limit)))).name).toBe('TimeoutError');
});
