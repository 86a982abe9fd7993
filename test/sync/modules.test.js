import { join } from 'node:path';
import { DeadlockError, errorsOf } from 'tenure';
import { Bridge } from 'tenure/sync';
import { describe, expect, test } from 'vitest';
import { runScript, tempFolder } from '../support/process.js';
import { thrownBy } from '../support/steer.js';
import { PRELUDE } from './support.js';

const LIBRARY = new URL('./modules/library.js', import.meta.url);
const open = () => new Bridge(LIBRARY);
const run = (source) =>
  runScript(`${PRELUDE} const { api } = new Bridge(${JSON.stringify(LIBRARY)}); ${source}`);

describe('a namespace', () => {
  test('has synchronous functions at any depth, with their this, while data is copied', () => {
    using bridge = open();
    const { api } = bridge;
    expect([api.utils.twice(2), api.utils.text.upper('a'), api.utils.calls]).toEqual([4, 'A', 1]);
    expect([api.paths.join('a', 'b'), api.plugins[0].describe()]).toEqual(['a/b', 'first']);
    api.utils.calls = 5;
    api.settings.depth = 5;
    expect([api.utils.calls, api.settings]).toStrictEqual([5, { depth: 1, tags: ['a'] }]);
    expect(api.utils === api.utils).toBe(true);
  });

  test('is read without running the getters of its data', () => {
    using bridge = open();
    expect([bridge.api.client.admin.connect(), bridge.api.log]).toEqual(['connected', []]);
  });

  test('is not made of data that only points back at its owner', () => {
    using bridge = open();
    using owner = bridge.acquire('selfAware');
    owner.state.count = 5;
    expect([owner.state.count, owner.state.owner.ping()]).toEqual([1, 'pong']);
  });

  test('outlives its worker, as a class and a function do', () => {
    using bridge = open();
    const { utils, Account, format } = bridge.api;
    const { text } = utils;
    expect(thrownBy(bridge.api.exit).code).toBe('TENURE_WORKER_DIED');
    expect([text.upper('a'), utils.twice(1), new Account('A').owner, format('a')]).toEqual([
      'A',
      2,
      'A',
      'a',
    ]);
    bridge[Symbol.dispose]();
    expect(thrownBy(() => utils.calls).code).toBe('TENURE_CLOSED');
  });
});

describe('an instance that is a property', () => {
  test('is a copy whose getters and methods reach the original', () => {
    using bridge = open();
    const { account } = bridge.api;
    expect(account).toStrictEqual({ deposits: 0, owner: 'Ada' });
    expect([account.secret, JSON.stringify(account)]).toEqual(['hidden', '{"secret":"hidden"}']);
    account.deposit(2);
    account.secret = 'changed';
    expect([account.deposits, bridge.api.account.secret]).toEqual([2, 'changed']);
  });

  test('keeps its fields when its handle ends, and says that its methods are gone', () => {
    using bridge = open();
    const session = bridge.acquire('session');
    const { account } = session;
    expect([account.secret, session.signal.aborted]).toEqual(['hidden', false]);
    session[Symbol.dispose]();
    expect(thrownBy(() => account.deposit(1)).code).toBe('TENURE_UNTRANSFERABLE');
    expect(account.owner).toBe('inner');
  });

  test('is kept in the worker only until that property gives another', () => {
    using bridge = open();
    using session = bridge.acquire('session');
    const [first, second] = [session.fresh, session.fresh];
    expect([first.owner, second.secret]).toEqual(['step 1', 'hidden']);
    expect(thrownBy(() => first.secret).code).toBe('TENURE_UNTRANSFERABLE');
  });
});

describe('a class', () => {
  test('makes handles, has its statics, and is itself when passed back', () => {
    using bridge = open();
    const { api } = bridge;
    using account = new api.Account('Ada');
    expect(account.deposit(2) === account).toBe(true);
    expect(api.echo(account) === account).toBe(true);
    expect([account.deposits, account.secret, new api.Legacy(3).size]).toEqual([2, 'hidden', 3]);
    expect([api.Account.name, api.Account.describe(), api.Account.apply(2)]).toEqual([
      'Account',
      'in EUR',
      'applied 2',
    ]);
    expect(api.isAccount(account, api.Account)).toBe(true);
    expect([
      account instanceof api.Account,
      account instanceof api.File,
      {} instanceof api.File,
    ]).toEqual([true, false, false]);
  });

  test('has its instances released like any handle', () => {
    using bridge = open();
    const file = new bridge.api.File('a');
    file[Symbol.dispose]();
    expect(bridge.api.log).toEqual(['a closed']);
    expect(thrownBy(() => file.name).code).toBe('TENURE_CLOSED');
  });

  test('cannot be called, or extended, and an arrow function is none', () => {
    using bridge = open();
    const { Account, echo } = bridge.api;
    expect(thrownBy(() => Account()).message).toMatch(/without 'new'/);
    expect(thrownBy(() => new (class extends Account {})()).message).toMatch(/cannot be extended/);
    expect(thrownBy(() => new echo()).message).toMatch(/not a constructor/);
  });
});

test('a function has its own properties, and is still an ordinary function', () => {
  using bridge = open();
  const { format } = bridge.api;
  expect([format.version, format.sync('a'), format.name, format.length]).toEqual([
    3,
    '3:a',
    'format',
    2,
  ]);
  expect([format.call(null, 'a'), format.bind(null, 'b')('!'), format.last]).toEqual([
    'a',
    'b!',
    'b',
  ]);
  format.version = 4;
  expect([format.sync('a'), format.nothing, 'sync' in format]).toEqual(['4:a', undefined, true]);
  expect(Object.keys(format)).toEqual(['version', 'sync', 'last']);
});

describe('keys', () => {
  test('of a handle are its fields', () => {
    using bridge = open();
    using account = new bridge.api.Account('Ada');
    expect({ ...account }).toStrictEqual({ deposits: 0, owner: 'Ada' });
    expect(['owner', 'deposit', 'nothing'].map((key) => key in account)).toEqual([
      true,
      true,
      false,
    ]);
    expect(Object.hasOwn(account, 'deposit')).toBe(false);
    delete account.owner;
    expect(Object.entries(account)).toEqual([['deposits', 0]]);
  });

  test.for([
    ['module.mjs', 'export const a = 1; export function b() { return 2; }'],
    ['module.cjs', 'Object.assign(module.exports, { a: 1, b: () => 2 });'],
  ])('of %s are its exports', ([name, source]) => {
    using bridge = new Bridge(join(tempFolder({ [name]: source }), name));
    const { api } = bridge;
    expect([Object.keys(api), 'a' in api, 'c' in api]).toEqual([['a', 'b'], true, false]);
    const { a, b } = { ...api };
    expect([a, b()]).toEqual([1, 2]);
  });
});

test('what tools look for in any object is missing as from a module, and a misspelt name is not', () => {
  using bridge = new Bridge('data:text/javascript,export const a = [1], b = () => {};');
  const { api } = bridge;
  expect([api['__esModule'], JSON.stringify(api), String(api)]).toEqual([
    undefined,
    '{"a":[1]}',
    '[object Module]',
  ]);
  expect(thrownBy(() => api.c).message).toMatch(/has no export "c"/);
  expect(thrownBy(() => (api['__esModule'] = true))).toBeInstanceOf(TypeError);
});

describe('a handle to an iterable', () => {
  test.for([
    ['a generator', (api) => api.count(3), [1, 2, 3]],
    ['an async generator', (api) => api.stream(3), [1, 2, 3]],
    ['an async iterable', (api) => api.pages(), [1, 2]],
    ['a web stream', (api) => api.webStream(), ['a', 'b']],
    ['the iterator of a map', (api) => api.entries(), [['key', 1]]],
    ['an iterator written by hand', (api) => api.handWritten(), [2, 1]],
    ['an acquired set', (_, bridge) => bridge.acquire('collection'), ['a', 'b']],
  ])('gives the items of %s', ([, make, items]) => {
    using bridge = open();
    expect(Array.from(make(bridge.api, bridge))).toEqual(items);
  });

  test.for([
    ['count', 'counted'],
    ['stream', 'streamed'],
  ])('closes %s when a loop is left early, or the handle is disposed', ([name, word]) => {
    using bridge = open();
    const { api } = bridge;
    const [first] = api[name](9);
    expect([first, api.log]).toEqual([1, [word]]);
    {
      using iterator = api[name](9);
      expect(iterator.next()).toEqual({ done: false, value: 1 });
    }
    expect(api.log).toEqual([word, word]);
  });

  test('is an ordinary finished generator after its loop', () => {
    using bridge = open();
    using numbers = bridge.api.count(2);
    expect([[...numbers], [...numbers], numbers.next()]).toEqual([[1, 2], [], { done: true }]);
  });

  test.for([
    ['throw', { name: 'RangeError' }, ['streamed']],
    ['symbol', { code: 'TENURE_UNTRANSFERABLE' }, ['streamed']],
  ])('passes on the failure of a step (%s), and leaves nothing open', ([ending, error, log]) => {
    using bridge = open();
    expect(thrownBy(() => [...bridge.api.stream(1, ending)])).toMatchObject(error);
    expect(bridge.api.log).toEqual(log);
  });

  test('reports a step that can never finish, and then the generator that is stuck in it', () => {
    const bridge = open();
    expect(thrownBy(() => [...bridge.api.stream(1, 'never')])).toBeInstanceOf(DeadlockError);
    expect(thrownBy(() => bridge[Symbol.dispose]())).toBeInstanceOf(DeadlockError);
  });

  test('needs no await of the module when it is synchronous, and other handles are not iterable', () => {
    using bridge = open();
    const { api } = bridge;
    expect(api.map([2], (to) => [...api.count(to)])).toEqual([[1, 2]]);
    expect(Symbol.iterator in new api.Legacy()).toBe(false);
  });
});

describe('a callback', () => {
  test("that is a method has the caller's own object as this", () => {
    using bridge = open();
    const nested = {
      calls: 0,
      method() {
        return ++this.calls;
      },
    };
    expect([bridge.api.callMethod({ nested }), nested.calls]).toEqual([1, 1]);
  });

  test('has any other this as a handle', () => {
    using bridge = open();
    bridge.api.callWith(function () {
      this.report(`from ${this.id}`);
    });
    expect(bridge.api.log).toEqual(['from 7']);
  });

  test("gets back the caller's own function, and can call the module's", () => {
    using bridge = open();
    const load = (id, options) => [options.load === load, options.resolve(id)];
    expect(bridge.api.withDefaults({ load })).toEqual([true, '/id']);
    expect(bridge.api.echo({ load }).load).toBe(load);
  });

  test('has its properties, of which objects are copied only when they are read', () => {
    using bridge = open();
    const plugin = Object.assign(() => 'ran', {
      postcss: true,
      meta: { name: 'mine' },
      signal: new AbortController().signal,
      helper() {
        return this === plugin;
      },
    });
    plugin.self = plugin;
    expect(bridge.api.runPlugin(plugin)).toEqual([true, 'mine', true, 'ran']);
    const waiting = Object.assign(() => bridge.api.echo(1), plugin);
    expect(bridge.api.meta(waiting)).toEqual({ name: 'mine' });
  });

  test('has undefined for a property that cannot cross, with a notice', async () => {
    const source =
      "console.log(api.touch(Object.assign(() => {}, { cache: new WeakMap() }), 'cache'))";
    const { stdout, stderr } = await run(source);
    expect(stdout).toBe('undefined\n');
    expect(stderr).toMatch(/property "cache" of a callback of "touch".*WeakMap/);
  });

  test('does not overlap itself when the module reads one of its properties', () => {
    using bridge = open();
    let count = 0;
    const increment = () => void (count = bridge.api.echo(count) + 1);
    bridge.api.meta(Object.assign(increment, { meta: {} }));
    expect(count).toBe(3);
  });

  test("sees what an argument's own functions change in it, and keeps its own changes", () => {
    using bridge = open();
    const seen = bridge.api.visitCounter((counter) => {
      counter.label = 'mine';
      counter.list.push(1);
      counter.add();
      const { count } = counter;
      return [count, thrownBy(counter.add).message, counter.count, counter.label, counter.list];
    });
    expect(seen).toEqual([1, 'full', 2, 'mine', [1]]);
  });

  test('that is called after its call, with nobody to catch that, is reported once, and the worker goes on', async () => {
    const { code, stdout, stderr } = await run(`api.format('state');
      api.listen(() => {});
      console.log(api.emit(), api.format.last);`);
    expect([code, stdout]).toEqual([0, 'emitted state\n']);
    expect(stderr.match(/A callback of "listen" was called after/g)).toHaveLength(1);
  });

  test("that is called late by a resource's task is reported too", async () => {
    const { code, stdout, stderr } = await runScript(`${PRELUDE}
      const bridge = new Bridge(${JSON.stringify(LIBRARY)});
      bridge.acquire('watch', () => {}).change();
      console.log(bridge.api.echo('alive'));`);
    expect([code, stdout]).toEqual([0, 'alive\n']);
    expect(stderr).toMatch(/A callback of "watch" was called after/);
  });

  test('can use the methods of an instance while it runs', () => {
    using bridge = open();
    let kept;
    const owner = bridge.api.visit((account) => {
      (kept = account).rename(account.secret);
      return account.owner;
    });
    expect([owner, kept.owner]).toEqual(['hidden', 'hidden']);
    expect(thrownBy(() => kept.secret).code).toBe('TENURE_UNTRANSFERABLE');
  });
});

describe("a callback's async call that the module does not await", () => {
  test.for(['filter', 'map', 'each'])('fails %s with one DeadlockError', (name) => {
    using bridge = open();
    const { api } = bridge;
    const ofNothing = name === 'map' ? [api.lookup, (item) => api.lookup(item)] : [];
    for (const nested of [api.echo, (item) => api.echo(item), ...ofNothing]) {
      const error = thrownBy(() => api[name]([1, 3], nested));
      expect(errorsOf(error)).toEqual([expect.any(DeadlockError)]);
      expect(error.message).toMatch(/second bridge/);
    }
  });

  test('runs if the callback returns nothing, with one notice', async () => {
    const { code, stdout, stderr } = await run(`const seen = [];
      for (const list of [[1, 2], [3]]) api.each(list, (item) => void seen.push(api.echo(item)));
      console.log(seen);`);
    expect([code, stdout]).toEqual([0, '[ 1, 2, 3 ]\n']);
    expect(stderr).toMatch(/^\[tenure\] A callback of "each" .* as a promise\..*\n$/);
  });

  test('has what else went wrong as its cause', () => {
    using bridge = open();
    const mine = new Error('mine');
    const error = thrownBy(() =>
      bridge.api.map([1, 2], (item) => {
        if (bridge.api.echo(item) === 2) throw mine;
      }),
    );
    expect([error.code, error.cause.message]).toEqual(['TENURE_DEADLOCK', 'mine']);
  });

  test('works on a second bridge', () => {
    using bridge = open();
    using second = open();
    expect(bridge.api.filter([0, 3], (item) => second.api.echo(item))).toEqual([3]);
  });
});
