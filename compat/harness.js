// As much of vitest as the portable tests use, for engines on which vitest itself does not run.

import FakeTimers from '@sinonjs/fake-timers';
import {
  ASYMMETRIC_MATCHERS_OBJECT,
  GLOBAL_EXPECT,
  JestAsymmetricMatchers,
  JestChaiExpect,
  JestExtend,
  setState,
} from '@vitest/expect';
import { fn, restoreAllMocks, spyOn } from '@vitest/spy';
import * as chai from 'chai';

for (const plugin of [JestExtend, JestChaiExpect, JestAsymmetricMatchers]) chai.use(plugin);
export const expect = Object.assign(
  (value) => chai.expect(value),
  chai.expect,
  globalThis[ASYMMETRIC_MATCHERS_OBJECT],
);
globalThis[GLOBAL_EXPECT] = expect;
setState({ assertionCalls: 0 }, expect);

const realSetTimeout = setTimeout;
const stubs = new Map();
let clock;
export const vi = {
  fn,
  spyOn,
  restoreAllMocks,
  useFakeTimers: () =>
    (clock = FakeTimers.install({ toFake: ['setTimeout', 'clearTimeout', 'Date', 'performance'] })),
  useRealTimers: () => (clock = void clock?.uninstall()),
  advanceTimersByTimeAsync: (ms) => clock.tickAsync(ms),
  getTimerCount: () => clock.countTimers(),
  stubGlobal(name, value) {
    stubs.set(name, globalThis[name]);
    globalThis[name] = value;
  },
  unstubAllGlobals: () => Object.assign(globalThis, Object.fromEntries(stubs)),
};

const tests = [];
const hooks = [];
let prefix = '';

function withTables(declare) {
  declare.for = (rows) => (title, body) => {
    for (const [index, row] of rows.entries()) declare(`${title} #${index}`, () => body(row));
  };
  declare.runIf = (condition) => (condition ? declare : withTables(() => {}));
  return declare;
}

export const afterEach = (hook) => hooks.push(hook);
export const test = withTables((title, body) => tests.push([prefix + title, body]));
export const describe = withTables((title, body) => {
  const outer = prefix;
  prefix += `${title} > `;
  body();
  prefix = outer;
});

export async function runAll() {
  const failures = [];
  for (const [title, body] of tests) {
    let timer;
    const timeout = new Promise(
      (_, reject) => (timer = realSetTimeout(reject, 20_000, 'timed out')),
    );
    try {
      await Promise.race([body(), timeout]);
    } catch (error) {
      failures.push(`${title}: ${String(error)}`);
    }
    for (const hook of hooks) hook();
    clearTimeout(timer);
  }
  return { ran: tests.length, failures };
}
