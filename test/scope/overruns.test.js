import { backoff, Scope, sleep, TimeoutError } from 'tenure';
import { expect, test, vi } from 'vitest';
import { transaction } from '../support/resources.js';
import { advance, collector, failureOf, gate, never, raise, settle } from '../support/steer.js';

const [boom, bang] = [new Error('boom'), new Error('bang')];

test.for([
  ['its own', (scope, resource) => resource(scope)],
  ["a resource's", (scope, resource) => scope.acquire(resource)],
])(
  'a task that an outer closeTimeout makes roll back %s transaction does not give its value',
  async ([, open]) => {
    vi.useFakeTimers();
    const log = [];
    const slow = gate();
    const app = new Scope({ closeTimeout: 50 });
    app.forget(never, { grace: 0 });
    const work = (own) =>
      open(own, (inner) => (transaction(log)(inner), inner.defer(() => slow.passed)));
    const task = failureOf(app.child({ closeTimeout: 5000 }).spawn(work));
    const closing = failureOf(settle().then(() => app.disposeAsync()));
    await settle().then(() => advance(50));
    slow.open();
    expect([await task, log]).toEqual([expect.any(TimeoutError), ['rollback']]);
    await closing;
  },
);

test('a resource rolls back if its owner fails while it waits for a task of its own', async () => {
  const log = [];
  const slow = gate();
  let own;
  const open = (scope) => (transaction(log)(scope), scope.forget(slow.passed));
  const failure = failureOf(Scope.run((scope) => (own = scope).acquire(open)));
  await settle();
  own.fail(boom);
  slow.open();
  expect([await failure, log]).toEqual([boom, ['rollback']]);
});

test.for([
  ["a group's item, while its sibling hangs", (scope) => scope.all([never, raise(boom)])],
  [
    'a child whose close is slow',
    async (scope) => {
      await using child = scope.child();
      child.defer(() => sleep(100));
      child.fail(boom);
    },
  ],
])('the error of %s comes once though a deadline passes above it', async ([, body]) => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const failure = failureOf(Scope.run(body, { timeout: 50, onError }));
  await advance(50).then(() => advance(50));
  const heard = [await failure, ...errors].map(String).join();
  expect(heard.match(/boom/g)).toHaveLength(1);
});

test('Promise.all loses neither failure of a body that a deadline has abandoned', async () => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const rollback = gate();
  const fails = (error) => (own) => (own.defer(() => rollback.passed), raise(error)());
  const body = (scope) => Promise.all([scope.acquire(fails(boom)), scope.acquire(fails(bang))]);
  const failure = failureOf(Scope.run(body, { timeout: 50, onError }));
  await advance(50).then(rollback.open).then(settle);
  expect([await failure, ...errors].map(String).join()).toMatch(/boom.*bang|bang.*boom/);
});

test.for([0, 30])(
  'a retry has its whole timeout after a try that left a task hanging and took %i ms to roll back',
  async (ms) => {
    vi.useFakeTimers();
    const resource = vi
      .fn((own) => sleep(190, own).then(() => 'open'))
      .mockImplementationOnce((own) => {
        if (ms) own.defer(() => sleep(ms));
        own.fail(boom);
        own.forget(never, { grace: 0 });
        return never();
      });
    const scope = new Scope({ onError() {} });
    const opening = scope.acquire(resource, { timeout: 200, retry: backoff({ delay: 5 }) });
    for (const step of [5, 195, ms, 190]) await advance(step);
    expect([await opening, resource.mock.calls.length]).toEqual(['open', 2]);
  },
);

test.for([
  [
    'is in a slow finally',
    (scope, work) => Promise.all([scope.spawn(work), sleep(1000, scope)]).finally(never),
  ],
  ['waits for something else', (scope, work) => Promise.allSettled([scope.acquire(work), never()])],
  ['catches it', (scope, work) => failureOf(scope.acquire(work))],
])('a failure is heard once though the abandoned body that it is for %s', async ([, body]) => {
  vi.useFakeTimers();
  const { errors, onError } = collector();
  const failsSlowly = (own) => (own.defer(() => sleep(100)), raise(boom)());
  const failure = failureOf(Scope.run((own) => body(own, failsSlowly), { timeout: 50, onError }));
  await advance(50).then(() => advance(50));
  expect([await failure, ...errors].map(String).join().match(/boom/g)).toHaveLength(1);
});

test.for([
  ['before its onExit, the scope commits', false, ['commit'], 'value'],
  ['after its onExit has rolled back, the close still throws it', true, ['rollback'], boom],
])("if a cleanup handles a task's failure %s", async ([, isLate, outcomes, answer]) => {
  const log = [];
  const body = (scope) => {
    const task = scope.spawn((own) => sleep(Infinity, own).catch(raise(boom)));
    const steps = [() => transaction(log)(scope), () => scope.defer(() => failureOf(task))];
    for (const step of isLate ? steps.reverse() : steps) step();
    return 'value';
  };
  expect([await Scope.run(body).catch((error) => error), log]).toEqual([answer, outcomes]);
});

test('a failure that a resource rolls back for is thrown, though its cleanup has handled it', async () => {
  const log = [];
  const body = (scope) => {
    const task = scope.spawn((own) => sleep(Infinity, own).catch(raise(boom)));
    return scope.acquire((own) => (transaction(log)(own), own.defer(() => failureOf(task))));
  };
  expect([await failureOf(Scope.run(body)), log]).toEqual([boom, ['rollback']]);
});

test('a child with no commit does not make a failure final that a cleanup handles', async () => {
  const log = [];
  await Scope.run((scope) => {
    const task = scope.spawn((own) => sleep(Infinity, own).catch(raise(boom)));
    transaction(log)(scope);
    scope.defer(() => failureOf(task));
    transaction(log)(scope.child());
  });
  expect(log).toEqual(['rollback', 'commit']);
});

test('a child that fails does not throw what its siblings have handled at the same moment', async () => {
  await Scope.run(async (app) => {
    const [first, second] = [app.child(), app.child()];
    const opened = [failureOf(first.acquire(raise(boom))), failureOf(second.acquire(raise(bang)))];
    first.fail((await Promise.all(opened))[0]);
    expect(await failureOf(first.disposeAsync())).toBe(boom);
  });
});

test('whoever awaits a task gets its error once the body that timed out has ended', async () => {
  vi.useFakeTimers();
  const work = gate();
  let task;
  const body = (scope) => {
    task = failureOf(scope.spawn(() => work.passed, { grace: 5000 }));
    return sleep(Infinity, scope);
  };
  const failure = failureOf(Scope.run(body, { timeout: 50, onError() {} }));
  await advance(50).then(() => failure);
  work.fail(boom);
  expect(await task).toBe(boom);
});
