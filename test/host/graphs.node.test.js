/** @module-tag slow */

import fc from 'fast-check';
import { errorsOf, Host, service, sleep } from 'tenure';
import { expect, test, vi } from 'vitest';
import { never } from '../support/steer.js';

const phase = fc.record({
  takes: fc.nat(30),
  fault: fc.oneof({ weight: 8, arbitrary: fc.constant('none') }, fc.constantFrom('fails', 'hangs')),
});
const graphs = fc.array(
  fc.record({
    needs: fc.array(fc.nat(), { maxLength: 3 }),
    start: phase,
    run: phase,
    stop: phase,
    critical: fc.boolean(),
  }),
  { minLength: 1, maxLength: 8 },
);

async function simulate(graph, stopAt) {
  const violations = [];
  const thrown = new Set();
  const delivered = new Set();
  const deliver = (error) => errorsOf(error).forEach((each) => delivered.add(each));
  const perform = async ({ takes, fault }, scope) => {
    await sleep(takes, scope);
    if (fault === 'hangs') await never();
    if (fault !== 'fails') return;
    const error = new Error('injected');
    thrown.add(error);
    throw error;
  };

  const nodes = [];
  for (const [index, spec] of graph.entries()) {
    const needs = index === 0 ? [] : spec.needs.map((pick) => nodes[pick % index]);
    const node = { needs, opened: 0, released: 0, isReady: false, isHeld: false };
    node.service = service({
      name: `s${index}`,
      needs: Object.fromEntries(needs.map((need, key) => [key, need.service])),
      critical: spec.critical,
      async start(scope) {
        if (!needs.every((need) => need.isReady && need.released === 0))
          violations.push('started early');
        if (host.state !== 'starting') violations.push('started late');
        node.opened++;
        node.isHeld = true;
        scope.defer(async () => {
          node.released++;
          if (nodes.some((other) => other.isHeld && other.needs.includes(node)))
            violations.push('stopped early');
          // A cleanup that hangs is given up on, so it holds nothing back.
          node.isHeld = spec.stop.fault !== 'hangs';
          await perform(spec.stop).finally(() => (node.isHeld = false));
        });
        await perform(spec.start, scope);
        node.isReady = true;
      },
      run: (scope) => perform(spec.run, scope),
    });
    nodes.push(node);
  }

  const host = new Host(
    nodes.map((node) => node.service),
    { startTimeout: 100, stopTimeout: 100, onError: deliver },
  );
  let settled = 0;
  const track = (promise) => void promise.catch(deliver).then(() => settled++);
  track(host.start());
  track(host.wait());
  setTimeout(() => track(host.stop()), stopAt);
  do {
    await vi.advanceTimersToNextTimerAsync();
    await new Promise((resolve) => setImmediate(resolve));
  } while (vi.getTimerCount() > 0);

  expect([violations, settled, host.state]).toEqual([[], 3, 'stopped']);
  expect(nodes.filter(({ opened, released }) => opened > 1 || opened !== released)).toEqual([]);
  expect([...thrown].filter((error) => !delivered.has(error))).toEqual([]);
}

test('random graphs keep their order and release what they opened, whatever fails or hangs', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  await fc.assert(fc.asyncProperty(graphs, fc.nat(250), simulate), { seed: 4, numRuns: 1000 });
});
