import { backoff, Host, service, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import {
  advance,
  collector,
  failureOf,
  gate,
  isPending,
  never,
  raise,
  settle,
} from '../support/steer.js';

const [boom, down] = [new Error('boom'), new Error('down')];
const reopen = backoff({ attempts: 5, delay: 100 });

// JavaScriptCore's stacks do not say who awaits a function.
const onV8 = test.runIf(!globalThis.Bun);

/**
 * A host of services, each given by its options, with `needs` as names. Values count up: `db1`,
 * `db2`. A service's `opening` and `closing` hooks can be set at any time, to hold or fail it.
 */
function build(specs, options) {
  vi.useFakeTimers();
  const app = { log: [], events: [], ...collector() };
  for (const [name, { needs = [], ...rest }] of Object.entries(specs)) {
    const node = (app[name] = { count: 0, fail: (error = boom) => node.scope.fail(error) });
    node.service = service({
      name,
      needs: Object.fromEntries(needs.map((need) => [need, app[need].service])),
      async start(scope, values) {
        const value = `${name}${++node.count}`;
        app.log.push(`+${value}(${Object.values(values).join()})`);
        node.scope = scope;
        scope.onExit(({ ok }) => (app.log.push(`-${value}${ok ? '' : '!'}`), node.closing?.()));
        await node.opening?.(scope);
        return value;
      },
      ...rest,
    });
  }
  app.host = new Host(
    Object.keys(specs).map((name) => app[name].service),
    {
      onError: (...args) => (app.onError(...args), app.hearError?.()),
      onEvent: (event) => (app.events.push(event), app.hear?.(`${event.service} ${event.type}`)),
      ...options,
    },
  );
  app.took = () => app.log.splice(0).join(' ');
  app.states = () => {
    const { ready, services } = app.host.health();
    return [ready, ...Object.values(services).map(({ state }) => state)];
  };
  return app;
}

async function started(specs, options) {
  const app = build(specs, options);
  await app.host.start();
  app.log.length = app.events.length = 0;
  return app;
}

const CHAIN = { db: { reopen }, repo: { needs: ['db'] }, api: { needs: ['repo'] } };

/** A policy whose answer the test gives. */
function slowPolicy() {
  const answer = gate();
  return { answer: answer.open, start: () => () => answer.passed };
}

/** A `run` that the test can fail, and that otherwise lasts until it is cancelled. */
function failableRun() {
  const run = (scope) =>
    new Promise((resolve, reject) => {
      run.fail = reject;
      scope.onCancel(resolve);
    });
  return run;
}

describe('a value that fails', () => {
  test('is reopened between the stop and the start of its dependents, and of no others', async () => {
    const app = await started({
      config: {},
      ...CHAIN,
      db: { reopen, needs: ['config'] },
      other: { needs: ['config'] },
    });
    app.db.fail();
    await advance(99);
    expect(app.took()).toBe('-api1! -repo1! -db1!');
    await advance(1);
    expect(app.took()).toBe('+db2(config1) +repo2(db2) +api2(repo2)');
    expect([app.errors, app.paths]).toEqual([[boom], ['host/db']]);
    expect(app.events.map((event) => `${event.service} ${event.type}`).join()).toBe(
      'db restarting,api stopping,api stopped,repo stopping,repo stopped,db stopping,db stopped,' +
        'db starting,db started,repo starting,repo started,api starting,api started',
    );
    expect(app.events[0]).toEqual({ service: 'db', type: 'restarting', error: boom, delay: 100 });
    await app.host.stop();
    expect(new Set(app.log)).toEqual(new Set(['-api2', '-repo2', '-db2', '-other1', '-config1']));
  });

  test('makes the host unready at once, and get is held until there is a new one', async () => {
    const app = await started({ ...CHAIN, other: {} });
    app.db.fail();
    expect(app.states().slice(0, 2)).toEqual([false, 'restarting']);
    const early = app.host.get(app.db.service);
    await settle();
    expect(app.states()).toEqual([false, 'restarting', 'restarting', 'restarting', 'running']);
    const later = app.host.get(app.api.service);
    expect([await isPending(early), await app.host.get(app.other.service)]).toEqual([
      true,
      'other1',
    ]);
    await advance(100);
    expect([await early, await later, app.host.state]).toEqual(['db2', 'api2', 'running']);
    expect(app.host.health()).toMatchObject({
      ready: true,
      services: { db: { restarts: 1 }, api: { restarts: 1 }, other: { restarts: 0 } },
    });
  });

  test.for([
    ['an unawaited task', (scope, failing) => void scope.spawn(() => failing)],
    [
      'a resource inside it',
      (scope, failing) => scope.acquire((own) => void own.spawn(() => failing)),
    ],
  ])('can do so through %s', async ([, open]) => {
    const [app, failing] = [build(CHAIN), gate()];
    app.db.opening = (scope) => app.db.count === 1 && open(scope, failing.passed);
    await app.host.start();
    failing.fail(boom);
    await advance(100);
    expect([await app.host.get(app.api.service), app.errors]).toEqual(['api2', [boom]]);
  });

  test('is reopened once, however many errors it has', async () => {
    const app = await started(CHAIN);
    const [old, closing] = [app.db.scope, gate()];
    app.db.closing = () => closing.passed;
    old.fail('first');
    old.fail('at once');
    await settle();
    old.fail('in the close');
    closing.open();
    await advance(100);
    old.fail('afterwards');
    await advance(1000);
    expect([app.db.count, app.states()[0]]).toEqual([2, true]);
    expect(app.errors).toEqual(['first', 'at once', 'in the close', 'afterwards']);
  });

  test('waits out its delay after the release, and reports what that throws', async () => {
    const app = await started(CHAIN);
    app.db.closing = () => sleep(500).then(raise('close'));
    app.db.fail();
    await advance(599);
    expect([app.db.count, app.errors]).toEqual([1, [boom, 'close']]);
    await advance(1);
    app.db.closing = undefined;
    await app.host.stop();
    expect(app.log.slice(-3)).toEqual(['-api2', '-repo2', '-db2']);
  });

  test('is not held up for good by a dependent that hangs', async () => {
    const app = await started(CHAIN, { stopTimeout: 50 });
    app.api.closing = never;
    app.db.fail();
    await advance(50);
    await advance(100);
    expect([app.states()[0], app.errors[1].message]).toEqual([
      true,
      expect.stringMatching(/^host\/api\/cleanup did not finish within 50 ms/),
    ]);
  });

  test('lets work with a grace finish and commit, and runs each run again', async () => {
    const outcomes = [];
    const job = (scope) => (scope.onExit(({ ok }) => outcomes.push(ok)), sleep(30, scope));
    const run = (scope, { db }) => (outcomes.push(db), scope.spawn(job, { grace: 1000 }));
    const app = await started({ db: { reopen }, jobs: { needs: ['db'], run } });
    app.db.fail();
    await advance(29);
    expect(app.took()).toBe('');
    await advance(1);
    await advance(100);
    expect(outcomes).toEqual(['db1', true, 'db2']);
  });

  test('takes with it the failures that it causes in its dependents', async () => {
    const [run, policy] = [failableRun(), slowPolicy()];
    const app = await started({
      db: { reopen: policy },
      jobs: { needs: ['db'], run },
      api: { needs: ['db'] },
    });
    app.db.fail();
    run.fail('of the run');
    await settle();
    app.api.fail('of the value');
    policy.answer(0);
    await advance(0);
    expect(app.states()).toEqual([true, 'running', 'running', 'running']);
    expect(app.errors).toEqual([boom, 'of the run', 'of the value']);
  });

  test('is tried again while its start fails, by the one policy', async () => {
    const app = await started(CHAIN);
    app.db.opening = () => app.db.count < 4 && raise(down)();
    app.db.fail();
    for (const ms of [100, 200, 400]) await advance(ms);
    expect(app.events.flatMap(({ delay }) => delay ?? [])).toEqual([100, 200, 400]);
    expect([app.errors, app.api.count, app.states()[0]]).toEqual([[boom, down, down], 2, true]);
  });

  test('is tried again when its start times out', async () => {
    const app = await started(CHAIN, { startTimeout: 50 });
    app.db.opening = () => app.db.count === 2 && never();
    app.db.fail();
    for (const ms of [100, 50, 200]) await advance(ms);
    expect([app.errors[1].code, await app.host.get(app.db.service)]).toEqual([
      'TENURE_TIMEOUT',
      'db3',
    ]);
  });
});

test('a run that fails does not reopen the value', async () => {
  const run = failableRun();
  const app = await started({ db: { reopen, run } });
  run.fail(boom);
  expect([await failureOf(app.host.wait()), app.db.count]).toEqual([boom, 1]);
});

describe('when the policy gives up', () => {
  const once = backoff({ attempts: 2, delay: 100 });
  const optional = { critical: false };

  test('on a value that flaps, a critical service stops the host', async () => {
    const app = await started({ ...CHAIN, db: { reopen: once } });
    app.db.fail('first');
    await advance(100);
    app.db.fail();
    expect(await failureOf(app.host.wait())).toBe(boom);
    expect([app.log.slice(-3), app.errors]).toEqual([
      ['-api2!', '-repo2!', '-db2!'],
      ['first', boom],
    ]);
  });

  test('on a value, any other service shows as failed, and stays open for its dependents', async () => {
    const app = await started({ ...CHAIN, db: { reopen: backoff({ attempts: 1 }), ...optional } });
    app.db.fail();
    expect(await app.host.get(app.db.service)).toBe('db1');
    expect([app.states(), app.took()]).toEqual([[true, 'failed', 'running', 'running'], '']);
  });

  test('the failure of a dependent that waited for its answer counts after all', async () => {
    const policy = slowPolicy();
    const app = await started({ ...CHAIN, db: { reopen: policy, ...optional } });
    app.db.fail();
    app.api.fail(down);
    policy.answer(undefined);
    expect(await failureOf(app.host.wait())).toBe(down);
  });

  test.for([
    ['it', {}, optional],
    ['a dependent', optional, {}],
  ])('on a start, the host stops if %s is critical', async ([, ofDb, ofApi]) => {
    const app = await started({ db: { reopen: once, ...ofDb }, api: { needs: ['db'], ...ofApi } });
    app.db.opening = raise(down);
    app.db.fail();
    const held = failureOf(app.host.get(app.db.service));
    await advance(100);
    expect([await failureOf(app.host.wait()), await held]).toEqual([down, down]);
    expect(app.errors).toEqual([boom, down]);
  });

  async function withoutDb() {
    const app = await started({
      db: { reopen: once, ...optional },
      cache: { reopen },
      api: { needs: ['db', 'cache'], ...optional },
    });
    app.db.opening = raise(down);
    app.db.fail();
    await advance(100);
    app.db.opening = undefined;
    app.took();
    return app;
  }

  test('on a start, services that are not critical stay down until they are asked back', async () => {
    const app = await withoutDb();
    expect(app.states()).toEqual([true, 'failed', 'running', 'failed']);
    expect(await failureOf(app.host.get(app.api.service))).toBe(down);
    expect(await failureOf(app.host.reopen(app.api.service))).toBe(down);
    await app.host.reopen(app.db.service);
    expect([app.took(), app.states()]).toEqual([
      '+db3() +api2(db3,cache1)',
      [true, 'running', 'running', 'running'],
    ]);
  });

  test('a service that lacks one need is not waited for when another is reopened', async () => {
    const app = await withoutDb();
    await app.host.reopen(app.cache.service);
    app.cache.fail();
    await advance(100);
    expect([app.cache.count, app.states()]).toEqual([3, [true, 'failed', 'running', 'failed']]);
    await app.host.stop();
  });

  test('by throwing, its error is reported too', async () => {
    const app = await started({ db: { reopen: { start: () => raise('policy') } } });
    app.db.fail();
    expect([await failureOf(app.host.wait()), app.errors]).toEqual([boom, [boom, 'policy']]);
  });

  test('it has forgotten the failures before a healthy minute, whatever ended that', async () => {
    const app = await started({ config: {}, db: { reopen: once, needs: ['config'] } });
    for (const ending of [() => {}, () => app.host.reopen(app.config.service), () => {}]) {
      app.db.fail();
      await advance(100);
      await advance(60_000);
      await ending();
    }
    expect([app.db.count, app.states()[0]]).toEqual([5, true]);
  });
});

describe('two values that fail at once', () => {
  test('restart a shared dependent once, when both are back', async () => {
    const slower = backoff({ delay: 300 });
    const app = await started({
      db: { reopen },
      cache: { reopen: slower },
      api: { needs: ['db', 'cache'] },
    });
    app.db.fail();
    app.cache.fail(down);
    await advance(100);
    expect([app.took(), app.states()]).toEqual([
      '-api1! -cache1! -db1! +db2()',
      [false, 'running', 'restarting', 'restarting'],
    ]);
    await advance(200);
    expect([app.took(), app.errors]).toEqual(['+cache2() +api2(db2,cache2)', [boom, down]]);
  });

  test.for([
    ['db', 'repo'],
    ['repo', 'db'],
  ])('of which one needs the other are each opened once: %s, then %s', async (order) => {
    const app = await started({ ...CHAIN, repo: { needs: ['db'], reopen } });
    for (const name of order) app[name].fail();
    await advance(100);
    await advance(100);
    expect(app.took()).toBe('-api1! -repo1! -db1! +db2() +repo2(db2) +api2(repo2)');
  });

  test('are not affected by the late answer of a policy that was overtaken', async () => {
    const policy = slowPolicy();
    const app = await started({ db: { reopen }, repo: { needs: ['db'], reopen: policy } });
    app.repo.fail();
    app.db.fail();
    await settle();
    policy.answer(undefined);
    await advance(100);
    expect([app.states()[0], await app.host.get(app.repo.service)]).toEqual([true, 'repo2']);
  });
});

describe('during start-up', () => {
  test('a first start that fails is for retry, not reopen', async () => {
    const app = build(CHAIN);
    app.db.opening = raise(down);
    expect([await failureOf(app.host.start()), app.db.count]).toEqual([down, 1]);
  });

  test.for([
    ['is cancelled', (scope) => sleep(Infinity, scope), [boom]],
    ['fails with it', (scope) => sleep(Infinity, scope).catch(raise(down)), [boom, down]],
  ])(
    'a value that fails is reopened, and a start that %s runs again',
    async ([, opening, errors]) => {
      const app = build(CHAIN);
      app.repo.opening = (scope) => app.repo.count === 1 && opening(scope);
      const starting = app.host.start();
      await settle();
      app.db.fail();
      await advance(100);
      await starting;
      expect([app.took(), app.errors]).toEqual([
        '+db1() +repo1(db1) -repo1! -db1! +db2() +repo2(db2) +api1(repo2)',
        errors,
      ]);
    },
  );

  test('a start that fails before the policy of its need has answered runs again', async () => {
    const [policy, opening] = [slowPolicy(), gate()];
    const app = build({ ...CHAIN, db: { reopen: policy } });
    app.repo.opening = () => app.repo.count === 1 && opening.passed;
    const starting = app.host.start();
    await settle();
    app.db.fail();
    opening.fail(down);
    await settle();
    policy.answer(0);
    await Promise.all([starting, advance(0)]);
    expect(app.errors).toEqual([boom, down]);
  });

  test('a service that cannot be reopened fails the start, critical or not', async () => {
    const app = build({ db: { reopen: backoff({ attempts: 2 }), critical: false }, slow: {} });
    app.slow.opening = (scope) => sleep(Infinity, scope);
    const starting = failureOf(app.host.start());
    await settle();
    app.db.opening = raise(down);
    app.db.fail();
    await advance(100);
    expect(await starting).toBe(down);
  });
});

describe('host.reopen', () => {
  test('commits the old values, and resolves when every dependent is ready', async () => {
    const [app, opening] = [await started({ ...CHAIN, db: {} }), gate()];
    app.api.opening = () => opening.passed;
    const reopening = app.host.reopen(app.db.service);
    expect([app.states()[0], await isPending(reopening)]).toEqual([false, true]);
    opening.open();
    await reopening;
    expect([app.took(), app.states()[0], app.errors]).toEqual([
      '-api1 -repo1 -db1 +db2() +repo2(db2) +api2(repo2)',
      true,
      [],
    ]);
  });

  test('joins a reopening whose start has yet to begin, and repeats one whose start has', async () => {
    const app = await started({ db: {} });
    app.db.opening = (scope) => app.db.count === 2 && sleep(Infinity, scope);
    const calls = [app.host.reopen(app.db.service), app.host.reopen(app.db.service)];
    await settle();
    await Promise.all([...calls, app.host.reopen(app.db.service)]);
    expect(app.took()).toBe('-db1 +db2() -db2! +db3()');
  });

  test('cuts the pause of a policy short', async () => {
    const app = await started(CHAIN);
    app.db.fail();
    await settle();
    await app.host.reopen(app.db.service);
    expect([app.db.count, vi.getTimerCount()]).toEqual([2, 0]);
  });

  test.for(['db', 'api'])('rejects, and the host stops, if %s cannot start again', async (name) => {
    const app = await started({ ...CHAIN, db: {} });
    app[name].opening = raise(down);
    expect(await failureOf(app.host.reopen(app.db.service))).toBe(down);
    expect([await failureOf(app.host.wait()), app.errors]).toEqual([down, [down]]);
  });

  test('that nobody awaits leaves no unhandled rejection, and its error goes to onError', async () => {
    const app = await started({ db: { critical: false } });
    app.db.opening = raise(down);
    void app.host.reopen(app.db.service);
    await settle();
    expect([app.errors, app.states()]).toEqual([[down], [true, 'failed']]);
  });

  test('is refused before the start and after the stop, and for a stranger', async () => {
    const app = build(CHAIN);
    expect((await failureOf(app.host.reopen(app.db.service))).message).toMatch(/is idle/);
    await app.host.stop();
    expect((await failureOf(app.host.reopen(app.db.service))).code).toBe('TENURE_CLOSED');
    expect(() => app.host.reopen(service({ name: 'db' }))).toThrow(/not a service of this host/);
    expect(() => app.host.reopen('db')).toThrow(/service must be a service/);
  });

  test('of a chain of 10,000 overflows nothing', async () => {
    const all = [];
    while (all.length < 10_000) {
      all.push(service({ name: `s${all.length}`, needs: all[0] && { last: all.at(-1) } }));
    }
    await using host = new Host(all);
    await host.start();
    await host.reopen(all[0]);
    expect(host.health().services.s9999).toEqual({ state: 'running', restarts: 1 });
  });
});

describe('stop()', () => {
  const hold = (scope) => sleep(Infinity, scope);

  test.for([
    ['the policy is asked', () => {}, 0, '-api1! -repo1! -db1!'],
    ['a dependent stops', (app) => (app.api.closing = () => sleep(50)), 10, '-api1! -repo1! -db1!'],
    [
      'the value is released',
      (app) => (app.db.closing = () => sleep(50)),
      10,
      '-api1! -repo1! -db1!',
    ],
    ['the pause lasts', () => {}, 10, '-api1! -repo1! -db1!'],
    ['the value opens', (app) => (app.db.opening = hold), 100, '-db1! +db2() -db2!'],
    ['a dependent starts', (app) => (app.repo.opening = hold), 100, '+repo2(db2) -repo2! -db2'],
  ])('wins while %s', async ([, prepare, ms, ending]) => {
    const app = await started(CHAIN);
    prepare(app);
    app.db.fail();
    if (ms > 0) await advance(ms);
    const held = ms > 0 ? failureOf(app.host.get(app.api.service)) : undefined;
    await Promise.all([app.host.stop(), app.host.wait(), advance(50)]);
    expect(app.took().slice(-ending.length)).toBe(ending);
    expect([app.states(), app.errors, vi.getTimerCount()]).toEqual([
      [false, 'stopped', 'stopped', 'stopped'],
      [boom],
      0,
    ]);
    if (held) expect((await held).message).toMatch(/stopped while a service was being reopened/);
  });

  test('does not wait for a policy that never answers', async () => {
    const app = await started({ ...CHAIN, db: { reopen: slowPolicy() } });
    app.db.fail();
    await settle();
    await app.host.stop();
    expect(app.took()).toBe('-api1! -repo1! -db1!');
  });

  test('stays clean when what was being reopened fails again', async () => {
    const [app, closing] = [await started(CHAIN), gate()];
    app.api.closing = () => closing.passed;
    app.db.fail();
    await settle();
    const stopping = app.host.stop();
    app.db.fail('again');
    app.repo.fail('so does its user');
    closing.open();
    await Promise.all([stopping, app.host.wait()]);
    expect(app.errors).toEqual([boom, 'again', 'so does its user']);
  });

  test('reopens nothing that fails after it', async () => {
    const app = await started(CHAIN);
    const stopping = app.host.stop();
    app.db.fail();
    await stopping;
    expect([await failureOf(app.host.wait()), app.db.count]).toEqual([boom, 1]);
  });

  test('rejects a reopening on request', async () => {
    const app = await started(CHAIN);
    const reopening = failureOf(app.host.reopen(app.db.service));
    await app.host.stop();
    expect([(await reopening).code, app.took()]).toEqual(['TENURE_CANCELLED', '-api1 -repo1 -db1']);
  });
});

describe.for([
  'db restarting',
  ...['db', 'repo', 'api'].flatMap((name) =>
    ['stopping', 'stopped', 'starting', 'started'].map((type) => `${name} ${type}`),
  ),
  'an error',
])('a listener that hears of %s', (moment) => {
  async function during(action) {
    const app = await started(CHAIN);
    const act = () => {
      app.hear = app.hearError = undefined;
      app.result = action(app);
    };
    if (moment === 'an error') app.hearError = act;
    else app.hear = (event) => event === moment && act();
    app.db.fail();
    await advance(100);
    await app.result;
    return app;
  }

  /** Each value that was opened was released once, after those of its dependents. */
  function expectInOrder({ log }) {
    const open = ['db1', 'repo1', 'api1'];
    for (const entry of log) {
      const [, sign, value] = /^(.)(\w+)/.exec(entry);
      if (sign === '+') expect(value).toMatch(['db', 'repo', 'api'][open.push(value) - 1]);
      else expect(value).toBe(open.pop());
    }
    expect([open, vi.getTimerCount()]).toEqual([[], 0]);
  }

  test('can stop the host', async () => {
    const app = await during(({ host }) => host.stop());
    expect([app.host.state, app.errors]).toEqual(['stopped', [boom]]);
    expectInOrder(app);
  });

  test.for(['db', 'api'])('can reopen %s', async (name) => {
    const app = await during((own) => own.host.reopen(own[name].service));
    expect([app.states(), app.errors]).toEqual([[true, 'running', 'running', 'running'], [boom]]);
    await app.host.stop();
    expectInOrder(app);
  });
});

describe('from inside the host', () => {
  /** Calls `action` from the first run of `caller`, once the host has started. */
  async function call(caller, action) {
    const [go, result] = [gate(), gate()];
    async function run() {
      await go.passed;
      if (app[caller].count > 1) return;
      try {
        result.open(await action(app));
      } catch (error) {
        result.open(error);
      }
    }
    const specs = { ...CHAIN, other: {} };
    const app = await started({ ...specs, [caller]: { ...specs[caller], run } });
    go.open();
    return { app, result: await result.passed };
  }

  onV8.for(['db', 'api'])('awaiting it in %s, which it stops, is a deadlock', async (caller) => {
    const { app, result } = await call(caller, ({ host, db }) => host.reopen(db.service));
    expect(result).toMatchObject({
      code: 'TENURE_DEADLOCK',
      message: expect.stringMatching(/The reopening goes on. From a service that it stops/),
    });
    expect(await app.host.get(app.api.service)).toBe('api2');
  });

  onV8('awaiting a held get in a service that it stops is a deadlock', async () => {
    const { app, result } = await call('api', ({ host, db }) => {
      void host.reopen(db.service);
      return host.get(db.service);
    });
    expect(result.message).toMatch(/"db" can never finish.*use the value in its needs/);
    expect(await app.host.get(app.api.service)).toBe('api2');
  });

  test('awaiting a slow one in any other service is no deadlock', async () => {
    const { result } = await call('other', ({ host, db, api }) => {
      vi.useRealTimers();
      api.closing = db.opening = () => sleep(30);
      return host.reopen(db.service);
    });
    expect(result).toBeUndefined();
  });

  test('a run can ask for its own reopening before its first await', async () => {
    const aborted = [];
    function run({ signal }) {
      if (app.db.count === 1) void app.host.reopen(app.db.service);
      aborted.push(signal.aborted);
    }
    const app = build({ db: { run } });
    await app.host.start();
    await settle();
    expect([app.took(), aborted]).toEqual(['+db1() -db1 +db2()', [false, false]]);
  });
});
