// One run of Playwright's own runner. No test in it asks for a browser.

import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startNode, writeFiles } from '../../test/support/process.js';
import { folder } from './support.js';

writeFiles(folder, {
  'playwright.config.js': `export default { testMatch: 'fixtures.spec.js', outputDir: 'results' };`,
  'fixtures.spec.js': `
    import { createServer } from 'node:http';
    import { expect } from '@playwright/test';
    import { sleep } from 'tenure';
    import { listen } from 'tenure/node';
    import { test as base } from './fixtures.ts';

    const test = base.extend({
      site: [
        async ({ scope }, use) => {
          scope.onExit(({ ok }) => console.log(ok ? 'ok' : 'not ok'));
          const server = createServer((_, response) => response.end('hello'));
          await scope.acquire(listen(server, { port: 0, host: '127.0.0.1' }));
          await use('http://127.0.0.1:' + server.address().port);
        },
        { auto: true },
      ],
      broken: ({ scope }, use) => scope.acquire(fail('no set-up')).then(use),
    });
    const fail = (message) => () => Promise.reject(new Error(message));
    const never = () => new Promise(() => {});

    test('passes', async ({ request, site }) => {
      expect(await (await request.get(site)).text()).toBe('hello');
    });
    test('skips', () => test.skip());
    test('fails softly', () => expect.soft(1, 'soft').toBe(2));
    test('times out', () => (test.setTimeout(1), never()));
    test('has a broken fixture', ({ broken }) => {});
    test('spawns', ({ scope }) => (scope.spawn(fail('no heartbeat')), scope.idle()));
    test('forgets', ({ scope }) => (scope.forget(fail('no audit')), scope.idle()));
    test('forgets until the close', ({ scope }) => {
      const closing = sleep(Infinity, scope).catch(fail('no flush'));
      scope.forget(() => closing, { grace: 1000 });
    });
    test('fails thrice', ({ scope }) => {
      scope.defer(fail('second cleanup'));
      scope.defer(fail('first cleanup'));
      throw new Error('the body');
    });
    let closed;
    test('leaves its scope behind', ({ scope }) => void (closed = scope));
    test('comes after', () => closed.fail(new Error('too late')));
    test('hangs in a cleanup', ({ scope }) => scope.defer(function flush() { return never(); }));`,
});

let run;

/** What Playwright reports of a test, and what its `onExit` saw. */
async function resultOf(title) {
  const cli = join(import.meta.dirname, '../node_modules/@playwright/test/cli.js');
  run ??= startNode([cli, 'test', '--reporter=json'], { cwd: folder }).ended;
  const { suites, errors: ofRun } = JSON.parse((await run).stdout);
  expect(ofRun).toEqual([]);
  const spec = suites[0].specs.find((each) => each.title === title);
  const [{ status, errors, stdout, stderr }] = spec.tests[0].results;
  const textOf = (chunks) => chunks.map(({ text }) => text).join('');
  // Without the excerpts of source, which would match any message.
  const messages = errors.map(({ message }) => message.split('\n')[0]).join('\n');
  return { status, errors: messages, saw: textOf(stdout).trim(), stderr: textOf(stderr) };
}

test('onExit sees ok after a test that passed', async () => {
  expect(await resultOf('passes')).toEqual({ status: 'passed', errors: '', saw: 'ok', stderr: '' });
});

test.for([
  ['skips', 'skipped'],
  ['fails softly', 'failed'],
  ['times out', 'timedOut'],
  ['has a broken fixture', 'failed'],
])('onExit does not see ok after a test that %s', async ([title, status]) => {
  expect(await resultOf(title)).toMatchObject({ status, saw: 'not ok' });
});

test.for([
  ['spawns', 'Error: no heartbeat'],
  ['forgets', 'Error: no audit'],
  ['forgets until the close', 'Error: no flush'],
])('a background failure fails a test that %s, and onExit sees it', async ([title, errors]) => {
  expect(await resultOf(title)).toMatchObject({ status: 'failed', errors, saw: 'not ok' });
});

test("every error of the close is reported beside the test's own", async () => {
  const { errors, saw } = await resultOf('fails thrice');
  expect(errors).toMatch(/the body[^]*first cleanup[^]*second cleanup/);
  expect(saw).toBe('not ok');
});

test('an error after the close is printed, and fails no other test', async () => {
  const stderr = expect.stringContaining('too late');
  expect(await resultOf('comes after')).toMatchObject({ status: 'passed', stderr });
});

test('a cleanup that hangs fails the test by name, and the others run', async () => {
  const errors = expect.stringContaining('test/flush did not finish');
  const result = await resultOf('hangs in a cleanup');
  expect(result).toMatchObject({ status: 'failed', errors, saw: 'not ok' });
});
