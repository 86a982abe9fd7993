import { AsyncLocalStorage } from 'node:async_hooks';
import { tracingChannel } from 'node:diagnostics_channel';
import { format } from 'node:util';
import {
  AsyncLazy,
  Host,
  LazyMap,
  Pool,
  Scope,
  Semaphore,
  service,
  sleep,
  trackScopes,
} from 'tenure';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { runScript } from '../support/process.js';
import { captureConsole, failureOf, never, raise, settle } from '../support/steer.js';

const boom = new Error('boom');

describe('the tracing channels', () => {
  /** Records a span for each start, whose parent is the one in the store. */
  function record(subjects = ['open', 'task', 'close']) {
    const store = new AsyncLocalStorage();
    const spans = new Map();
    for (const subject of subjects) {
      const channel = tracingChannel(`tenure:${subject}`);
      channel.start.bindStore(store, (context) => {
        const span = {
          title: `${subject} ${context.path}`,
          parent: store.getStore()?.title,
          events: [],
          context,
        };
        return spans.set(context, span).get(context);
      });
      const events = ['start', 'end', 'error', 'asyncStart', 'asyncEnd'];
      const handlers = Object.fromEntries(
        events.map((event) => [event, (context) => spans.get(context).events.push(event)]),
      );
      channel.subscribe(handlers);
      onTestFinished(() => {
        channel.unsubscribe(handlers);
        channel.start.unbindStore(store);
      });
    }
    return () => [...spans.values()];
  }
  const family = (spans) => spans.map(({ title, parent }) => [title, parent]);

  test('have one span for each lease that had to wait, beneath its borrower', async () => {
    const spans = record(['task', 'wait']);
    const lock = new Semaphore(1, { name: 'lock', maxWaiting: 1 });
    await using pool = new Pool(() => ({}), { name: 'db' });
    await using map = new LazyMap(() => ({}), { name: 'tenants', max: 1 });
    await using lazy = new AsyncLazy(() => ({}), { name: 'token' });
    const visit = (name, lease) => Scope.run((scope) => lease(scope).then(settle), { name });
    await Promise.allSettled(['first', 'second', 'refused'].map((name) => visit(name, lock.lease)));
    for (const name of ['cold', 'warm']) {
      for (const lease of [pool.lease, (scope) => map.lease(scope, 1), lazy.lease])
        await visit(name, lease);
    }
    await visit('evicts', (scope) => map.lease(scope, 2));
    const waits = spans().filter(({ title }) => title.startsWith('wait'));
    expect(waits.map(({ title, parent, context }) => [title, parent, context.kind])).toEqual([
      ['wait second/lock', 'task second', 'semaphore'],
      ['wait cold/db', 'task cold', 'pool'],
      ['wait cold/tenants', 'task cold', 'lazy'],
      ['wait cold/token', 'task cold', 'lazy'],
      ['wait evicts/tenants', 'task evicts', 'lazy'],
    ]);
    for (const { events } of waits)
      expect(events).toEqual(['start', 'end', 'asyncStart', 'asyncEnd']);
  });

  test('take the timeout of a wait for an error, and its cancellation for none', async () => {
    const spans = record(['wait']);
    const lock = new Semaphore(1, { waitTimeout: 1 });
    await lock.lease(new Scope());
    const cancelled = new Scope();
    const waits = [lock.lease(cancelled), lock.lease(new Scope())].map(failureOf);
    cancelled.cancel('gone');
    const errors = await Promise.all(waits);
    expect(errors).toEqual(['gone', expect.objectContaining({ code: 'TENURE_TIMEOUT' })]);
    expect(spans().map(({ context }) => context.error)).toEqual([undefined, errors[1]]);
  });

  test('nest each span in the one that started it, and not in the one before it', async () => {
    const spans = record();
    await Scope.run(
      async (scope) => {
        for (const name of ['a', 'b'])
          await scope.acquire((inner) => inner.defer(settle), { name });
        await scope.map([1, 2], settle, { concurrency: 1 });
      },
      { name: 'app' },
    );
    expect(family(spans())).toEqual([
      ['task app', undefined],
      ['open app/a', 'task app'],
      ['open app/b', 'task app'],
      ['task app/map/settle', 'task app'],
      ['task app/map/settle', 'task app'],
      ['close app', 'task app'],
      ['close app/b', 'close app'],
      ['close app/a', 'close app'],
    ]);
    expect(new Set(spans().map(({ events }) => events.join()))).toEqual(
      new Set(['start,end,asyncStart,asyncEnd']),
    );
  });

  test('give a host one opening for each service', async () => {
    const spans = record();
    const db = service({ name: 'db', start: settle });
    await using host = new Host([
      service({ name: 'api', needs: { db }, run: (scope) => sleep(Infinity, scope) }),
    ]);
    await host.start();
    expect(
      spans().map(({ context: { name, path, kind }, parent }) => [name, path, kind, parent]),
    ).toEqual([
      ['db', 'host/db', 'service', undefined],
      ['api', 'host/api', 'service', undefined],
      ['run', 'host/api/run', 'task', undefined],
    ]);
  });

  test('tell of a failure or a timeout, but not of a cancellation, and take no error from its scope', async () => {
    const spans = record();
    const scope = new Scope();
    await failureOf(scope.acquire(never, { timeout: 0 }));
    void scope.spawn((own) => sleep(Infinity, own));
    void scope.spawn(raise(boom));
    expect(await failureOf(scope.disposeAsync())).toBe(boom);
    expect(
      spans().map(({ context, events }) => [
        context.error?.name,
        events.includes('error'),
        events.at(-1),
      ]),
    ).toEqual([
      ['TimeoutError', true, 'asyncEnd'],
      [undefined, false, 'asyncEnd'],
      ['Error', true, 'asyncEnd'],
      ['Error', true, 'asyncEnd'],
    ]);
  });
});

describe('trackScopes', () => {
  const HERE = expect.stringMatching(/seeing\.node\.test\.js:\d+$/);

  test('lists what was made since, has no owner and is still open', async () => {
    const earlier = new Scope({ name: 'earlier' });
    using tracker = trackScopes();
    const leaked = new Scope({ name: 'leaked' });
    leaked.use(new Scope());
    earlier.child().lazy(never);
    await new Scope().disposeAsync();
    const moved = await Scope.run((scope) => scope.move(), { name: 'moved' });
    const others = [new AsyncLazy(never), new Pool(never), new Host([])];
    expect(tracker.open().map(({ name, kind, origin }) => [name, kind, origin])).toEqual([
      ['leaked', 'scope', HERE],
      ['moved', 'scope', HERE],
      ['never', 'lazy', HERE],
      ['never', 'pool', HERE],
      ['host', 'host', HERE],
    ]);
    for (const each of [leaked, moved, ...others]) await each[Symbol.asyncDispose]();
    expect([tracker.open(), format(tracker)]).toEqual([[], 'Nothing is open.']);
  });

  test('adds an age and an origin to snapshots only while some tracker is on', () => {
    vi.useFakeTimers();
    const [first, second] = [trackScopes(), trackScopes()];
    const scope = new Scope({ name: 'app' });
    vi.advanceTimersByTime(1500);
    scope.forget(never);
    first[Symbol.dispose]();
    expect(scope.inspect()).toMatchObject({
      age: 1500,
      origin: HERE,
      children: [{ age: 0, origin: HERE }],
    });
    expect(format(second)).toMatch(
      /^app \(scope, open\) 1500 ms old, from .*:\d+\n└─ never \(task, running\) 0 ms old/,
    );
    second[Symbol.dispose]();
    expect(Object.keys(scope.inspect())).toEqual(['name', 'kind', 'state', 'children']);
  });

  test('has the report of a failed task say where it was started', async () => {
    const printed = captureConsole();
    const onError = vi.fn();
    using _ = trackScopes();
    for (const options of [{}, { onError }])
      await Scope.run((scope) => scope.forget(raise(boom)), options);
    expect(printed()).toEqual([
      expect.stringMatching(/scope\/task, started at .*seeing\.node\.test\.js:\d+,/),
    ]);
    expect(onError.mock.calls).toEqual([
      [boom, { name: 'task', path: 'scope/task', origin: HERE }],
    ]);
  });

  test('gives the very line, and keeps nothing that has closed', async () => {
    const { stdout, stderr } = await runScript(
      `import { Scope, trackScopes } from 'tenure';
      const tracker = trackScopes();
      new Scope();
      const closed = new WeakRef(await Scope.run((scope) => scope.signal));
      for (let i = 0; i < 1000; i++) await new Scope().disposeAsync();
      await new Promise((resolve) => setImmediate(resolve));
      gc();
      console.log(tracker.open().map(({ origin }) => origin.split(':').at(-1)), closed.deref());`,
      ['--expose-gc'],
    );
    expect(stdout + stderr).toBe("[ '3' ] undefined\n");
  });
});
