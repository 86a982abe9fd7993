import { Host, service, sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import { advance, collector, failureOf, gate, logged, never, settle } from '../support/steer.js';

test.for([
  ['an error caused by the cancellation', (reason) => new Error('flush', { cause: reason })],
  ['the cancellation itself', (reason) => reason],
])('a cleanup of a run that throws %s fails the stop', async ([, errorFor]) => {
  let thrown;
  function run(scope) {
    scope.defer(() => Promise.reject((thrown = errorFor(scope.signal.reason))));
    return sleep(Infinity, scope);
  }
  const host = new Host([service({ name: 'jobs', run })]);
  await host.start();
  expect(await failureOf(host.stop())).toBe(thrown);
});

test.for([
  ['before its first await', () => {}, (stop) => stop()],
  [
    'before another service is ready',
    (scope) => sleep(Infinity, scope),
    (stop) => settle().then(stop),
  ],
])('a run that stops the host %s commits what it has used', async ([, start, when]) => {
  const outcomes = {};
  const watched = (name) => (scope) => scope.onExit(({ ok }) => (outcomes[name] = ok));
  const db = service({ name: 'db', start: watched('db') });
  const run = () => when(() => void host.stop());
  const job = service({ name: 'job', needs: { db }, start: watched('job'), run });
  const host = new Host([job, service({ name: 'other', start })]);
  host.start().catch(() => {});
  await host.wait();
  expect(outcomes).toEqual({ db: true, job: true });
});

// JavaScriptCore's stacks do not say who awaits a function.
test.runIf(!globalThis.Bun).for([
  ['stop()', (host) => host.stop()],
  ['wait()', (host) => (void host.stop(), host.wait())],
])(
  'a run that awaits %s of its own host gets a DeadlockError, and the stop goes on',
  async ([, act]) => {
    const [log, caught] = [[], gate()];
    async function run() {
      try {
        await act(host);
      } catch (error) {
        caught.open(error);
      }
    }
    const host = new Host([service({ name: 'job', start: logged(log, 'job'), run })]);
    await host.start();
    expect(await caught.passed).toMatchObject({
      code: 'TENURE_DEADLOCK',
      message: expect.stringMatching(/call stop\(\) without awaiting it/),
    });
    await host.wait();
    expect(log).toEqual(['job']);
  },
);

test('startTimeout ends a hang one acquire deeper, and releases what both had registered', async () => {
  vi.useFakeTimers();
  const log = [];
  const { errors, onError } = collector();
  const connect = (scope) => (logged(log, 'inner')(scope), never());
  const start = (scope) => (logged(log, 'outer')(scope), scope.acquire(connect));
  const host = new Host([service({ name: 'db', start })], { startTimeout: 50, onError });
  const starting = failureOf(host.start());
  await advance(50);
  expect((await starting).message).toBe('host/db did not open within 50 ms.');
  expect([log, errors, vi.getTimerCount()]).toEqual([['inner', 'outer'], [], 0]);
});

test('a run that ignores the stop is named as the run', async () => {
  vi.useFakeTimers();
  const host = new Host([service({ name: 'worker', run: never })]);
  await host.start();
  const stopping = failureOf(host.stop());
  await advance(10_000);
  expect((await stopping).message).toMatch(/^host\/worker\/run did not finish within 10000 ms/);
});
