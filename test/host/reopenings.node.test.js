/** @module-tag slow */

import fc from 'fast-check';
import { backoff, errorsOf, Host, service, sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import { never } from '../support/steer.js';

const rarely = (usual, ...others) =>
  fc.oneof({ weight: 12, arbitrary: fc.constant(usual) }, fc.constantFrom(...others));
const phase = (fault) => fc.record({ takes: fc.nat(20), fault });
const sound = phase(rarely('none', 'fails', 'hangs'));
const shaky = phase(fc.constantFrom('none', 'none', 'fails', 'hangs'));
// One for each time that the service opens, in a circle. Most hosts should live to be reopened.
const phases = fc.tuple(sound, shaky, sound);
const policies = fc.record({
  attempts: fc.integer({ min: 1, max: 6 }),
  delay: fc.nat(20),
  thinks: rarely(0, 5, 30),
});
const graphs = fc.array(
  fc.record({
    needs: fc.array(fc.nat(), { maxLength: 3 }),
    start: phases,
    run: phases,
    stop: phases,
    critical: rarely(false, true),
    reopen: fc.option(policies, { nil: undefined }),
    restart: fc.option(policies, { nil: undefined, freq: 2 }),
    writeTakes: fc.nat(40),
  }),
  { minLength: 1, maxLength: 6 },
);
// Each comes at a time, or else from the listener of an event.
const moments = fc.record({ isOnEvent: rarely(false, true), at: fc.nat(400) });
const actions = fc.array(
  fc.record({
    when: moments,
    kind: fc.constantFrom('fail', 'fail', 'reopen', 'get', 'write'),
    target: fc.nat(),
  }),
  { maxLength: 16, size: 'max' },
);

function policyOf({ attempts, delay, thinks }) {
  return {
    start() {
      const next = backoff({ attempts, delay }).start();
      return (error) => (thinks ? sleep(thinks).then(() => next(error)) : next(error));
    },
  };
}

const seen = { reopened: 0, recovered: 0, written: 0 };

async function simulate(graph, script, stop) {
  const violations = [];
  const check = (holds, what) => holds || violations.push(what);
  const [thrown, delivered] = [new Set(), new Set()];
  const deliver = (error) => errorsOf(error).forEach((each) => delivered.add(each));
  const inject = () => {
    const error = new Error('injected');
    thrown.add(error);
    return error;
  };
  const perform = async (all, { turn }, scope) => {
    const { takes, fault } = all[turn % all.length];
    await sleep(takes, scope);
    if (fault === 'hangs') await never();
    if (fault === 'fails') throw inject();
  };

  const values = [];
  const nodes = [];
  for (const [index, spec] of graph.entries()) {
    const needs = index === 0 ? [] : spec.needs.map((pick) => nodes[pick % index]);
    const node = { spec, values: [], runs: 0 };
    node.service = service({
      name: `s${index}`,
      needs: Object.fromEntries(needs.map((need, key) => [key, need.service])),
      critical: spec.critical,
      reopen: spec.reopen && policyOf(spec.reopen),
      restart: spec.restart && policyOf(spec.restart),
      async start(scope, given) {
        const uses = Object.values(given);
        const value = { scope, uses, turn: node.values.length, released: 0, isHeld: true };
        check(
          uses.every((need) => need.isReady && need.released === 0),
          'started early',
        );
        check(!node.values.some(({ isHeld }) => isHeld), 'opened beside its last value');
        check(['starting', 'running'].includes(host.state), 'started late');
        node.values.push(value);
        values.push(value);
        scope.defer(async () => {
          value.released++;
          check(!values.some((user) => user.isHeld && user.uses.includes(value)), 'stopped early');
          // A cleanup that hangs is given up on, so it holds nothing back.
          value.isHeld = spec.stop[value.turn % 3].fault !== 'hangs';
          await perform(spec.stop, value).finally(() => (value.isHeld = false));
        });
        await perform(spec.start, value, scope);
        value.isReady = true;
        return value;
      },
      run(scope, _, value) {
        check(value.released === 0, 'ran on a released value');
        return perform(spec.run, { turn: node.runs++ }, scope);
      },
    });
    nodes.push(node);
  }

  let pending = 0;
  const track = (promise) => (pending++, void promise.catch(deliver).then(() => pending--));
  const isOpen = (value) => value?.isReady && !value.scope.disposed;
  const ACTIONS = {
    stop: () => track(host.stop()),
    fail: (node) => node.values.at(-1)?.scope.fail(inject()),
    get: (node) =>
      track(host.get(node.service).then((value) => check(value.isReady, 'got no value'))),
    reopen(node) {
      const before = node.values.length;
      const reopened = () => (seen.reopened++, check(node.values.length > before, 'not reopened'));
      track(host.reopen(node.service).then(reopened));
    },
    write(node) {
      const value = node.values.at(-1);
      if (!isOpen(value)) return;
      pending++;
      const write = async (scope) => {
        scope.onExit(({ ok }) => (pending--, seen.written++, check(ok, 'cut in its grace')));
        await sleep(node.spec.writeTakes, scope);
        check(
          [value, ...value.uses].every(({ released }) => !released),
          'released under a write',
        );
      };
      value.scope.forget(write, { grace: 50 });
    },
  };
  const onEvents = [];
  let events = 0;
  function onEvent() {
    check(!host.health().ready || !states().includes('starting'), 'ready too soon');
    for (const act of onEvents[events++] ?? []) act();
  }
  const host = new Host(
    nodes.map((node) => node.service),
    { startTimeout: 100, stopTimeout: 100, onError: deliver, onEvent },
  );
  const states = () => Object.values(host.health().services).map(({ state }) => state);
  for (const { when, kind, target = 0 } of [...script, ...stop]) {
    const act = () => ACTIONS[kind](nodes[target % nodes.length]);
    if (when.isOnEvent) (onEvents[when.at % 40] ??= []).push(act);
    else setTimeout(act, when.at);
  }

  async function runDry() {
    do {
      await vi.advanceTimersToNextTimerAsync();
      await new Promise((resolve) => setImmediate(resolve));
    } while (vi.getTimerCount() > 0);
  }
  track(host.start());
  track(host.wait());
  await runDry();
  if (host.state !== 'stopped') {
    // With nothing left to happen, every service has come back or been given up on.
    expect([
      host.health().ready,
      states().filter((state) => !['running', 'done', 'failed'].includes(state)),
      pending,
    ]).toEqual([true, [], 1]);
    if (values.length > nodes.length) seen.recovered++;
    ACTIONS.stop();
    await runDry();
  }

  expect([violations, pending, host.state]).toEqual([[], 0, 'stopped']);
  expect(states().filter((state) => state !== 'stopped' && state !== 'failed')).toEqual([]);
  expect(values.filter(({ released }) => released !== 1).length).toBe(0);
  expect([...thrown].filter((error) => !delivered.has(error))).toEqual([]);
}

test('random graphs keep their order through reopenings, graces and stops at any moment', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const stops = fc.array(fc.record({ when: moments, kind: fc.constant('stop') }), { maxLength: 1 });
  await fc.assert(fc.asyncProperty(graphs, actions, stops, simulate), { seed: 10, numRuns: 1000 });
  for (const count of Object.values(seen)) expect(count).toBeGreaterThan(50);
});
