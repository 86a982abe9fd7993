import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from 'esbuild';
import { expect, test } from 'vitest';
import { ROOT } from '../test/support/process.js';
import { NODES, projectWith } from './projects.js';

const page = readFileSync(join(ROOT, 'docs/testing.md'), 'utf8');
const [documented] = /^import assert from[^]*?(?=^```)/m.exec(page);

const SOURCE = `${transformSync(documented, { loader: 'ts' }).code}
  const fail = async () => { throw new Error('lost letter'); };
  await test('forget', (context) => { scopeFor(context).forget(fail); });
  await test('cleanup', (context) => { scopeFor(context).defer(fail); });
  await test('timeout', { timeout: 20 }, (context) => {
    const timer = setInterval(() => {}, 1000);
    scopeFor(context).defer(() => { clearInterval(timer); console.log('released'); });
    return new Promise(() => {});
  });`;

const run = projectWith([], { type: 'module' });

test.for(Object.keys(NODES))(
  "the manual's form for node:test fails the test at fault, and releases after a timeout, on Node %s",
  (node) => {
    const { code, output } = run(node, ['--test-reporter=tap', 'main.js'], { 'main.js': SOURCE });
    expect([code, output.match(/^(not )?ok .*|^released/gm).sort()]).toEqual([
      1,
      [
        'not ok 2 - forget',
        'not ok 3 - cleanup',
        'not ok 4 - timeout',
        'ok 1 - sends a receipt',
        'released',
      ],
    ]);
  },
);
