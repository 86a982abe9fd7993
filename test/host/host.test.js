import { backoff, errorsOf, Host, service, sleep, TimeoutError } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  captureConsole,
  disposable,
  collector,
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

describe('starting and stopping', () => {
  test('go in parallel along the graph, each service once', async () => {
    const log = [];
    const gates = { left: gate(), right: gate(), stop: gate() };
    const make = (name, needs) =>
      service({
        name,
        needs,
        async start(scope, values) {
          log.push(`+${name}(${Object.values(values).join()})`);
          scope.defer(() => (log.push(`-${name}`), name === 'right' && gates.stop.passed));
          await gates[name]?.passed;
          return name;
        },
      });
    const db = make('db');
    const [left, right] = [make('left', { db }), make('right', { db })];
    const host = new Host([make('api', { left, right }), db]);
    const starting = host.start();
    await settle();
    expect([host.state, log.splice(0)]).toEqual(['starting', ['+db()', '+left(db)', '+right(db)']]);
    gates.left.open();
    gates.right.open();
    await starting;
    expect([host.state, host.health().ready, log.splice(0)]).toEqual([
      'running',
      true,
      ['+api(left,right)'],
    ]);

    const stopping = host.stop();
    expect([host.state, host.health().ready]).toEqual(['stopping', false]);
    await settle();
    expect(log.splice(0)).toEqual(['-api', '-right', '-left']);
    expect(await host.get(db)).toBe('db');
    gates.stop.open();
    await Promise.all([stopping, host.wait(), host.stop()]);
    expect([host.state, log]).toEqual(['stopped', ['-db']]);
    for (const late of [host.start(), host.get(db)])
      expect((await failureOf(late)).code).toBe('TENURE_CLOSED');
  });

  test('a chain of 10,000 overflows nothing', async () => {
    const log = [];
    let last;
    for (let index = 0; index < 10_000; index++) {
      last = service({ name: `s${index}`, needs: last && { last }, start: logged(log, index) });
    }
    const host = new Host([last]);
    await host.start();
    await host.stop();
    expect([log.length, log[0], log.at(-1)]).toEqual([10_000, 9999, 0]);
  });

  test('get holds a call that comes early, and fails it with the start', async () => {
    const good = service({ name: 'good', start: () => 'value' });
    const bad = service({ name: 'bad', needs: { good }, start: raise(boom) });
    const host = new Host([bad]);
    const early = [host.get(good), failureOf(host.get(bad))];
    expect(await isPending(early[0])).toBe(true);
    await failureOf(host.start());
    expect(await Promise.all(early)).toEqual(['value', boom]);
  });

  test.for([
    ['fails', raise(boom), boom],
    ['never finishes', never, expect.any(TimeoutError)],
  ])(
    'when the second of three %s, exactly what was opened is released first',
    async ([, second, expected]) => {
      vi.useFakeTimers();
      const log = [];
      const third = vi.fn();
      const a = service({
        name: 'a',
        start: (scope) => scope.onExit(({ ok }) => sleep(50).then(() => log.push(['a', ok]))),
      });
      const b = service({
        name: 'b',
        needs: { a },
        start: (scope) => (logged(log, 'half of b')(scope), second()),
      });
      const host = new Host([service({ name: 'c', needs: { b }, start: third })], {
        startTimeout: 100,
        stopTimeout: 100,
      });
      const starting = failureOf(host.start()).then((error) => [error, [...log]]);
      await advance(100);
      await advance(50);
      expect(await starting).toEqual([expected, ['half of b', ['a', false]]]);
      expect([third.mock.calls, host.health().services.b.state]).toEqual([[], 'failed']);
      expect(await failureOf(host.wait())).toEqual(expected);
    },
  );

  test('errors of a rollback go to onError, and leave the original as it is', async () => {
    const { errors, onError } = collector();
    const a = service({ name: 'a', start: (scope) => scope.defer(raise('rollback')) });
    const host = new Host([service({ name: 'b', needs: { a }, start: raise(boom) })], { onError });
    expect([await failureOf(host.start()), errors]).toEqual([boom, ['rollback']]);
  });

  test('a stop interrupts the start, and is clean', async () => {
    const host = new Host([service({ name: 'slow', start: (scope) => sleep(Infinity, scope) })]);
    const starting = failureOf(host.start());
    await host.stop();
    expect([(await starting).code, await host.wait()]).toEqual(['TENURE_CANCELLED', undefined]);
  });

  test('a stop that never settles is named, and the others still stop', async () => {
    vi.useFakeTimers();
    const log = [];
    const db = service({
      name: 'db',
      start: (scope) => (logged(log, 'db')(scope), scope.defer(raise(boom))),
    });
    const mailer = service({
      name: 'mailer',
      needs: { db },
      start: (scope) => scope.forget(never, { name: 'flush' }),
    });
    const host = new Host([mailer], { name: 'app' });
    await host.start();
    const stopping = failureOf(host.stop());
    await advance(10_000);
    expect(errorsOf(await stopping).map(({ message }) => message)).toEqual([
      'app/mailer/flush did not finish within 10000 ms while "app" was closing. The other cleanups ran.',
      'boom',
    ]);
    expect(log).toEqual(['db']);
  });

  test('twenty hosts share one definition, and each sees a clean stop', async () => {
    const outcomes = [];
    const shared = service({
      name: 'db',
      start: (scope) => (scope.onExit(({ ok }) => outcomes.push(ok)), {}),
    });
    const hosts = Array.from({ length: 20 }, () => new Host([shared]));
    const values = await Promise.all(
      hosts.map((host) => host.start().then(() => host.get(shared))),
    );
    await Promise.all(hosts.map((host) => host[Symbol.asyncDispose]()));
    expect([new Set(values).size, outcomes]).toEqual([20, Array(20).fill(true)]);
  });

  test('an override replaces start', async () => {
    const db = service({ name: 'db', start: raise(boom) });
    const api = service({ name: 'api', needs: { db }, start: (_, needs) => needs.db });
    await using host = new Host([api], { overrides: [[db, () => 'fake']] });
    await host.start();
    expect(await host.get(api)).toBe('fake');
  });
});

describe('run', () => {
  test('is reported and restarted in a fresh scope, until the policy gives up', async () => {
    vi.useFakeTimers();
    const log = [];
    const { errors, onError } = collector();
    const run = (scope, _, value) => (logged(log, value)(scope), raise(boom)());
    const restart = backoff({ attempts: 3, delay: 10 });
    const host = new Host([service({ name: 'loop', start: () => 'value', run, restart })], {
      onError,
    });
    await host.start();
    await advance(10);
    expect(host.health()).toEqual({
      ready: true,
      services: { loop: { state: 'restarting', restarts: 1 } },
    });
    await advance(20);
    expect(await failureOf(host.wait())).toBe(boom);
    expect([log, errors]).toEqual([Array(3).fill('value'), [boom, boom, boom]]);
  });

  test('a long healthy spell resets the count', async () => {
    vi.useFakeTimers();
    const run = (scope) => sleep(60_000, scope).then(raise(boom));
    const restart = backoff({ attempts: 2, delay: 1 });
    await using host = new Host([service({ name: 'loop', run, restart })], { onError() {} });
    await host.start();
    await advance(4 * 60_001 + 1);
    expect(host.health().services.loop).toEqual({ state: 'running', restarts: 4 });
  });

  describe.for([
    ['run', (failing) => ({ run: () => failing })],
    ['unawaited task', (failing) => ({ start: (scope) => void scope.spawn(() => failing) })],
  ])('a failing %s', ([, define]) => {
    async function fail(critical) {
      const failing = gate();
      const { errors, onError } = collector();
      const host = new Host([service({ name: 'a', critical, ...define(failing.passed) })], {
        onError,
      });
      await host.start();
      failing.fail(boom);
      await settle();
      expect([errors, host.health().services.a.state]).toEqual([[boom], 'failed']);
      return host;
    }

    test('stops the host if the service is critical', async () => {
      expect(await failureOf((await fail(true)).wait())).toBe(boom);
    });

    test('only shows in health otherwise', async () => {
      await using host = await fail(false);
      expect(host.health().ready).toBe(true);
    });
  });

  test('that returns is done, and the host goes on', async () => {
    await using host = new Host([service({ name: 'once', run: () => {}, restart: backoff() })]);
    await host.start();
    await settle();
    expect(host.health()).toEqual({
      ready: true,
      services: { once: { state: 'done', restarts: 0 } },
    });
  });

  test('that fails while it is being stopped fails the stop', async () => {
    const run = (scope) => sleep(Infinity, scope).catch(raise(boom));
    const host = new Host([service({ name: 'a', run, critical: false })], { onError() {} });
    await host.start();
    expect(await failureOf(host.stop())).toBe(boom);
  });
});

test('events carry durations, and a listener that throws stops nothing', async () => {
  vi.useFakeTimers();
  const events = [];
  const { paths, onError } = collector();
  const start = vi
    .fn((scope) => (scope.defer(() => sleep(5)), sleep(20)))
    .mockRejectedValueOnce(boom);
  const onEvent = (event) => (events.push(event), event.type === 'started' && raise('listener')());
  const host = new Host([service({ name: 'db', start, retry: backoff({ delay: 10 }) })], {
    onEvent,
    onError,
  });
  await Promise.all([host.start(), advance(30)]);
  await Promise.all([host.stop(), advance(5)]);
  expect(events).toEqual([
    { service: 'db', type: 'starting' },
    { service: 'db', type: 'retrying', error: boom, delay: 10 },
    { service: 'db', type: 'started', duration: 30 },
    { service: 'db', type: 'stopping' },
    { service: 'db', type: 'stopped', duration: 5 },
  ]);
  expect(paths).toEqual(['host/onEvent']);
});

test('inspect shows what each service owns', async () => {
  const start = (scope) => scope.acquire(() => {}, { name: 'pool' });
  await using host = new Host([
    service({ name: 'db', start, run: (scope) => sleep(Infinity, scope) }),
  ]);
  await host.start();
  const pool = { name: 'pool', kind: 'resource', state: 'open', children: [] };
  expect(host.inspect().children).toEqual([
    { name: 'db', kind: 'service', state: 'running', children: [pool] },
  ]);
});

test('names stay text in the diagram', () => {
  const db = service({ name: 'a"]-->b[<i>\n' });
  expect(new Host([service({ name: 'end', needs: { db, again: db } })]).toMermaid()).toBe(
    'flowchart TD\n  s0["a#34;#93;--#62;b#91;#60;i#62;#10;"]\n  s1["end"]\n  s1 --> s0',
  );
});

const start = vi.fn();
const db = service({ name: 'db', start });
const stranger = service({ name: 'stranger' });
test.for([
  [/Two different services are named "db"/, () => new Host([db, service({ name: 'db' })])],
  [/needs.db must be a service/, () => service({ name: 'api', needs: { db: { name: 'db' } } })],
  [/needs must be an object of services/, () => service({ name: 'api', needs: [db] })],
  [/name must be a non-empty string, got undefined/, () => service({ start })],
  [/has restart but no run/, () => service({ name: 'a', start, restart: backoff() })],
  [/services must be an array/, () => new Host(db)],
  [/services\[1\] must be a service/, () => new Host([db, start])],
  [
    /"stranger" is not a service of this host/,
    () => new Host([db], { overrides: [[stranger, start]] }),
  ],
  [/"stranger" is not a service of this host/, () => new Host([db]).get(stranger)],
  [
    /overrides\[0\] must be a \[service, resource\] pair/,
    () => new Host([db], { overrides: [db, start] }),
  ],
  [
    /overridden twice/,
    () =>
      new Host([db], {
        overrides: [
          [db, start],
          [db, start],
        ],
      }),
  ],
])('refuses bad input before anything starts: %s', ([message, call]) => {
  expect(thrownBy(call)).toMatchObject({
    code: 'TENURE_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
  expect(start).not.toHaveBeenCalled();
});

test("nothing starts during a failed service's own rollback, whose errors go to onError", async () => {
  const [rollback, other] = [gate(), gate()];
  const { errors, onError } = collector();
  const late = vi.fn();
  const failing = service({
    name: 'a',
    start: (scope) => (scope.defer(() => rollback.passed), raise(boom)()),
  });
  const slow = service({ name: 'b', start: () => other.passed });
  const host = new Host([failing, service({ name: 'c', needs: { slow }, start: late })], {
    onError,
  });
  const starting = failureOf(host.start());
  await settle().then(other.open).then(settle);
  rollback.fail('rollback');
  expect([await starting, errors, late.mock.calls]).toEqual([boom, ['rollback'], []]);
});

test("a start that returns its need's value too late does not release it again", async () => {
  const log = [];
  const late = gate();
  const need = service({ name: 'need', start: () => disposable(log, 'need') });
  const user = service({
    name: 'user',
    needs: { need },
    startTimeout: 0,
    start: (_, needs) => late.passed.then(() => needs.need),
  });
  await failureOf(new Host([user]).start());
  late.open();
  await settle();
  expect(log).toEqual(['need']);
});

test('a get on a host that nobody starts says so', async () => {
  vi.useFakeTimers();
  const printed = captureConsole();
  void new Host([db]).get(db);
  await advance(60_000);
  expect(printed()).toEqual([expect.stringMatching(/host\/db.*nothing has called start/)]);
});
