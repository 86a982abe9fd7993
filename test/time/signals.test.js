import { AsyncLazy, Scope, sleep } from 'tenure';
import { afterEach, describe, expect, test } from 'vitest';
import { failureOf, never } from '../support/steer.js';

/** The least that a polyfill has. Its listeners get no `this`, and no event. */
function bareSignal() {
  const listeners = new Set();
  const signal = {
    aborted: false,
    addEventListener: (_, listener) => listeners.add(listener),
    removeEventListener: (_, listener) => listeners.delete(listener),
  };
  function abort(reason) {
    Object.assign(signal, { aborted: true }, reason && { reason });
    for (const listener of listeners) listener();
  }
  return { signal, abort, listeners };
}

const stalls = (scope) => sleep(Infinity, scope);

const opened = [];
const toClose = (owner) => (opened.push(owner), owner);
afterEach(() => opened.splice(0).forEach((owner) => void owner.disposeAsync()));

function busyScope() {
  const scope = toClose(new Scope());
  scope.forget(stalls, { grace: 0 });
  return scope;
}

describe.for([
  ['sleep', (signal) => sleep(Infinity, { signal })],
  ['Scope.run', (signal) => Scope.run(stalls, { signal })],
  ['acquire', (signal) => new Scope().acquire(never, { signal })],
  ['get', (signal) => toClose(new AsyncLazy(stalls)).get({ signal })],
  ['idle', (signal) => busyScope().idle({ signal })],
])('%s', ([, wait]) => {
  test("ends with the reason of a polyfill's signal, and lets go of it", async () => {
    const { signal, abort, listeners } = bareSignal();
    const reason = new Error('enough');
    const waiting = wait(signal);
    abort(reason);
    expect([await failureOf(waiting), await failureOf(wait(signal))]).toEqual([reason, reason]);
    expect(listeners.size).toBe(0);
  });

  test('ends with a CancelledError if the signal gives no reason', async () => {
    const { signal, abort } = bareSignal();
    const waiting = wait(signal);
    abort();
    for (const each of [waiting, wait(signal)]) {
      expect((await failureOf(each)).code).toBe('TENURE_CANCELLED');
    }
  });
});
