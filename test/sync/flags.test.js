import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT, startNode, tempFolder } from '../support/process.js';

const SYNC = JSON.stringify(join(ROOT, 'dist/sync.js'));
const SETTINGS = JSON.stringify(new URL('./modules/settings.js', import.meta.url));
const MAJOR = parseInt(process.versions.node);
const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag);
const PERMISSION = [
  has('--permission') ? '--permission' : '--experimental-permission',
  '--allow-worker',
  '--allow-fs-read=*',
];

/** What holds in a bridge, and in the oracle: a plain `Worker` of the same process. */
async function compare(flags, { options = [], before = '', files } = {}) {
  const folder = tempFolder({
    'count.cjs': 'globalThis.preloads = (globalThis.preloads ?? 0) + 1;',
    'plain.mjs': `import { parentPort } from 'node:worker_threads'; import { settings } from ${SETTINGS};
      parentPort.postMessage(settings('written'));`,
    'main.mjs': `import { once } from 'node:events'; import { Worker } from 'node:worker_threads';
      ${before}
      const { Bridge } = await import(${SYNC});
      const [plain] = await once(new Worker('./plain.mjs'), 'message');
      console.log(JSON.stringify({ plain, bridge: new Bridge(${SETTINGS}).api.settings('written') }));`,
    ...files,
  });
  const env = { NODE_OPTIONS: options.join(' ') || undefined, HTTP_PROXY: 'http://127.0.0.1:1' };
  const { code, stdout, stderr } = await startNode([...flags, 'main.mjs'], { cwd: folder, env })
    .ended;
  expect(code, stderr).toBe(0);
  const { plain, bridge } = JSON.parse(stdout);
  expect(bridge).toEqual(plain);
  return bridge;
}

describe.for([
  ['alone', []],
  ['after a preload', ['--require', './count.cjs']],
])('the worker has what a plain Worker inherits, %s:', { tags: 'slow' }, ([, preload]) => {
  describe.for([
    ['on the command line', (flags) => compare([...preload, ...flags])],
    ['in NODE_OPTIONS', (flags) => compare([], { options: [...preload, ...flags] })],
  ])('%s,', ([, run]) => {
    test('the permission model', async () => {
      expect((await run(PERMISSION)).write).toBe('ERR_ACCESS_DENIED');
    });

    test('the network flags, among flags that a worker refuses', async () => {
      const flags = [
        ['--title', 'a-title', '--max-old-space-size=512', '--tls-min-v1.3'],
        ['--dns-result-order', 'ipv4first', '--max-http-header-size=4096'],
        ['--use-system-ca', '--use-env-proxy'].filter(has),
      ];
      expect(await run(flags.flat())).toMatchObject({
        tls: 'TLSv1.3',
        dns: 'ipv4first',
        maxHeaderSize: 4096,
        ...(has('--use-env-proxy') && { proxy: 'http://127.0.0.1:1' }),
      });
    });
  });

  test('frozen intrinsics, and a flag of V8', async () => {
    const flags = [...preload, '--expose_gc', '--frozen-intrinsics'];
    expect(await compare(flags)).toMatchObject({ isFrozen: true, hasGc: true });
  });

  test('permissions of which the program has removed every trace', async () => {
    const before = 'delete process.env.NODE_OPTIONS;';
    const { write } = await compare(preload, { options: PERMISSION, before });
    expect(write).toBe('ERR_ACCESS_DENIED');
  });

  test.runIf(MAJOR >= 24)('the options of a configuration file', async () => {
    const files = { 'config.json': '{ "nodeOptions": { "tls-min-v1.3": true } }' };
    const flags = [...preload, '--experimental-config-file=config.json'];
    expect((await compare(flags, { files })).tls).toBe('TLSv1.3');
  });
});

test('a bridge in a preload is no way round the permission model', async () => {
  const files = {
    'early.cjs': `const { write } = new (require(${SYNC}).Bridge)(${SETTINGS}).api.settings('early');
      if (write !== 'ERR_ACCESS_DENIED') throw new Error('It could write.');`,
  };
  const { write } = await compare([...PERMISSION, '--require', './early.cjs'], { files });
  expect(write).toBe('ERR_ACCESS_DENIED');
});

test('a --require preload runs once more, in the worker', async () => {
  const folder = tempFolder({
    'note.cjs': "require('fs').writeSync(1, 'ran;');",
    'main.mjs': `import { Bridge } from ${SYNC}; new Bridge('node:os').api.type();`,
  });
  const { ended } = startNode(['-r', './note.cjs', 'main.mjs'], { cwd: folder });
  expect(await ended).toMatchObject({ code: 0, stdout: 'ran;ran;' });
});

// Before that, Node watches the files of no Worker.
test.runIf(MAJOR >= 24).for(['module.mjs', 'imported.cjs'])(
  'node --watch restarts when %s is edited',
  async (file) => {
    const sources = {
      'module.mjs': "export { default as word } from './imported.cjs'; console.log('old');",
      'imported.cjs': "module.exports = 1; console.log('old');",
    };
    const folder = tempFolder({
      ...sources,
      'main.mjs': `import { Bridge } from ${SYNC}; new Bridge(import.meta.resolve('./module.mjs')).api.word;`,
    });
    const { printed } = startNode(['--watch', 'main.mjs'], { cwd: folder });
    await printed(/Completed running/);
    // The watcher may hear of the file only after it has heard of the end.
    const edit = () => writeFileSync(join(folder, file), sources[file].replace('old', 'new'));
    const editing = setInterval(edit, 1000);
    const [word] = await printed(/^new$/m).finally(() => clearInterval(editing));
    expect(word).toBe('new');
  },
);
