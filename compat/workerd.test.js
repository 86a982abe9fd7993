import { describe, expect, test } from 'vitest';
import { bundleTests, PASSED } from './portable.js';
import { bundle, startWorker } from './workerd.js';

// No `process`, and a signal's listeners get no `this`.
const OLD = { date: '2024-10-14' };
const WITH_NODE = { date: '2025-06-01', flags: ['nodejs_compat'] };
const NEW = { date: '2026-12-01' };

test.for([OLD, NEW])('workerd as of $date passes the portable tests', async (compatibility) => {
  const banner = { js: 'const require = globalThis.process?.getBuiltinModule;' };
  const options = { format: 'iife', external: ['util'], banner, write: false };
  const { outputFiles } = await bundleTests('report', options);
  const source = `const run = () => new Promise((report) => { ${outputFiles[0].text} });
    export default { fetch: async () => Response.json(await run()) };`;
  const { ask } = await startWorker(source, compatibility);
  // There, a wait has to set its timers before its request can end.
  const failures = [
    expect.stringMatching(/^the fast path makes no AbortController and sets no timer/),
  ];
  expect(await ask('', 300_000)).toEqual({ ...PASSED, failures });
});

test.for([WITH_NODE, NEW])(
  'workerd as of $date tells a subscriber of an opening',
  async (compatibility) => {
    const source = `import { Scope } from 'tenure';
    export default { async fetch() {
      const names = [];
      const { channel } = process.getBuiltinModule('node:diagnostics_channel');
      channel('tracing:tenure:open:start').subscribe(({ name }) => names.push(name));
      await Scope.run((scope) => scope.acquire(function database() {}));
      return Response.json(names);
    } };`;
    const { ask } = await startWorker(await bundle(source), compatibility);
    expect(await ask('')).toEqual(['database']);
  },
);

describe.for([OLD, WITH_NODE, NEW])('workerd as of $date', (compatibility) => {
  const start = async () =>
    await startWorker(await bundle("export { default } from './compat/worker.js';"), compatibility);

  test('a signal cancels', async () => {
    expect(await (await start()).ask('signal')).toBe('enough');
  });

  test('a lazy can open as the module loads, where a sleep is refused', async () => {
    const { ask, output } = await start();
    expect(await ask('early')).toEqual(['early', expect.stringContaining('global scope')]);
    expect(output()).not.toMatch(/\[tenure\]|Uncaught/);
  });

  test('deadlines and cycles come to light after a request that ended in a hurry', async () => {
    const { ask } = await start();
    await ask('hurry');
    expect(await ask('deadlines')).toEqual(['TENURE_DEADLOCK', ...Array(3).fill('TENURE_TIMEOUT')]);
  });

  test.for(['timeout', 'unlimited', 'pause', 'task', 'pool', 'map'])(
    'an opening that was dropped with its request is rolled back, and begun again (%s)',
    async (name) => {
      const { ask, output } = await start();
      await ask(`${name === 'pool' || name === 'map' ? 'giveUp' : 'leave'}/${name}`);
      // In the map, that opening is for another key, which then has to make room.
      expect(await ask(`lease/${name}`)).toBe(name === 'map' ? 3 : 2);
      expect(await ask('log')).toContain('released 1');
      expect(output()).toMatch(/\[tenure\] The opening of \S*db\S* was dropped/);
    },
  );

  test('so is one that was dropped in mid-rollback', async () => {
    const { ask } = await start();
    await ask('leave/rollback');
    expect(await ask('lease/rollback')).toBe(2);
    expect(await ask('log')).toEqual(['stuck', 'error refused']);
  });

  test('and one whose stale result was being released', async () => {
    const { ask } = await start();
    await ask('leave/stale');
    expect(await ask('lease/stale')).toBeGreaterThan(1);
  });

  test('a value whose check was dropped makes room for another', async () => {
    const { ask } = await start();
    await ask('lease/check');
    await ask('giveUp/check');
    expect([await ask('lease/check'), await ask('log')]).toEqual([2, ['stuck', 'released 1']]);
  });

  test('a dropped release gives its leases back', async () => {
    const { ask } = await start();
    await ask('invalidate/leaser');
    expect([await ask('lease/leaser'), await ask('lease/source')]).toEqual([2, {}]);
  });

  test('thousands of waits stay within the timers of a request', async () => {
    const { ask, output } = await start();
    expect([await ask('many'), output()]).toEqual([
      'done',
      expect.not.stringContaining('[tenure]'),
    ]);
  });

  test('callers who wait only briefly find it too', async () => {
    const { ask } = await start();
    await ask('leave/timeout');
    await expect.poll(() => ask('hasty/timeout'), { timeout: 10_000 }).toBe(2);
  });

  test('a disposal does not wait for a dropped opening', async () => {
    const { ask } = await start();
    await ask('leave/unlimited');
    expect([await ask('dispose/unlimited'), await ask('log')]).toEqual([
      'disposed',
      ['stuck', 'released 1'],
    ]);
  });

  test('an opening that outlives a dropped reset still reports its failed rollback', async () => {
    const { ask } = await start();
    await ask('outstay/late');
    await ask('resetAndLeave/late');
    expect(await ask('lease/late')).toBe(2);
    await ask('goOn');
    expect(await ask('log')).toContain('error jammed');
  });

  test('all who wait for a dropped opening share the next one', async () => {
    const { ask } = await start();
    await ask('leave/timeout');
    const callers = Array.from({ length: 20 }, () => ask('lease/timeout'));
    expect(await Promise.all(callers)).toEqual(Array(20).fill(2));
  });

  test('a reset does not wait for a dropped opening', async () => {
    const { ask } = await start();
    await ask('leave/unlimited');
    expect([await ask('reset/unlimited'), await ask('lease/unlimited')]).toEqual(['idle', 2]);
  });

  test.for(['release', 'poolRelease'])(
    'a dropped release holds up no opening (%s)',
    async (name) => {
      const { ask, output } = await start();
      await ask(`invalidate/${name}`);
      expect(await ask(`lease/${name}`)).toBe(2);
      expect(output()).toMatch(/\[tenure\] The release of \S*db\S* was dropped/);
    },
  );

  test.for(['slow', 'busy'])(
    'a %s opening that waitUntil keeps is left to finish',
    async (name) => {
      const { ask, output } = await start();
      await ask(`linger/${name}`);
      expect([await ask(`lease/${name}`), await ask('log')]).toEqual([1, ['stuck']]);
      expect(output()).not.toContain('[tenure]');
    },
  );
});
