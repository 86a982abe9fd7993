import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { build } from 'esbuild';
import { Bridge } from 'tenure/sync';
import { describe, expect, test } from 'vitest';
import { ROOT, runScript, startNode, tempFolder } from '../support/process.js';
import { journal, LAB, PRELUDE } from './support.js';

const SYNC = JSON.stringify(join(ROOT, 'dist/sync.js'));
const run = (source, flags) => runScript(PRELUDE + source, flags);
const prints = (stdout) => ({ code: 0, stdout, stderr: '' });

test.for([[[]], [['--max-old-space-size=256', '--expose-gc', '--title=bridge']]])(
  'works from stdin with the flags %j, from anywhere, and lets the process end',
  async ([flags]) => {
    const source = `const { echo } = new Bridge(LAB).api;
      console.log(echo('top level'));
      queueMicrotask(() => console.log(echo('microtask')));
      setTimeout(() => console.log(echo('timer')));
      process.on('exit', () => console.log(echo('exit')));`;
    expect(await run(source, flags)).toMatchObject(prints('top level\nmicrotask\ntimer\nexit\n'));
  },
);

test('can be first used in an exit handler', async () => {
  const source = "process.on('exit', () => console.log(new Bridge(LAB).api.later(1, 'exit')));";
  expect(await run(source)).toMatchObject(prints('exit\n'));
});

test.for(['', 'process.exit();'])(
  "releases handles at exit, after the program's own handlers (%j)",
  async (exit) => {
    const { file, released } = journal();
    const source = `const bridge = new Bridge(LAB);
    const first = bridge.api.open('first', ${JSON.stringify(file)});
    process.on('exit', () => console.log(first.add(1)));
    bridge.api.open('second', ${JSON.stringify(file)});
    ${exit}`;
    expect(await run(source)).toMatchObject(prints('1\n'));
    expect(released()).toBe('second;first;');
  },
);

test('a release that fails at exit is printed, and fails the process', async () => {
  const result = await run("new Bridge(LAB).api.open('failing');");
  expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('release failed') });
});

test('a disposed bridge leaves no listener', async () => {
  const source = `const count = () => process.listenerCount('exit') + process.listenerCount('newListener');
    console.log();
    const before = count();
    const bridge = new Bridge(LAB);
    bridge.api.echo();
    bridge[Symbol.dispose]();
    console.log(count() - before);`;
  expect(await run(source)).toMatchObject(prints('\n0\n'));
});

describe.for(['--require', '--import'])('a bridge in a %s preload', (flag) => {
  const preload = () =>
    join(
      tempFolder({
        'preload.cjs': `globalThis.answer = new (require(${SYNC}).Bridge)(${JSON.stringify(LAB)}).api.echo(42);`,
      }),
      'preload.cjs',
    );

  test('starts no endless workers', async () => {
    expect(await runScript('console.log(answer)', [flag, preload()])).toMatchObject({
      code: 0,
      stdout: '42\n',
    });
  });

  test('nor when the flag is in NODE_OPTIONS', async () => {
    const env = { NODE_OPTIONS: `${flag} "${preload()}"` };
    expect(await runScript('console.log(answer)', [], { env })).toMatchObject({
      code: 0,
      stdout: '42\n',
    });
  });
});

test("loads the module with the caller's loader", async () => {
  const folder = tempFolder({
    'hooks.mjs': `export const load = (url, context, next) =>
      url.endsWith('.odd') ? { format: 'module', source: 'export const answer = () => 42', shortCircuit: true } : next(url, context);`,
    'register.mjs':
      "import { register } from 'node:module'; register('./hooks.mjs', import.meta.url);",
    'module.odd': '',
  });
  const source = `console.log(new Bridge(${JSON.stringify(join(folder, 'module.odd'))}).api.answer());`;
  expect(await run(source, ['--import', join(folder, 'register.mjs')])).toMatchObject({
    stdout: '42\n',
  });
});

test("works in a user's worker thread", async () => {
  const folder = tempFolder({
    'main.mjs':
      "import { Worker } from 'node:worker_threads'; new Worker(new URL('./thread.mjs', import.meta.url));",
    'thread.mjs': `import { Bridge } from ${SYNC}; console.log(new Bridge(${JSON.stringify(LAB)}).api.later(1, 42));`,
  });
  expect(await startNode([join(folder, 'main.mjs')]).ended).toMatchObject(prints('42\n'));
});

describe('the module can be', () => {
  const typed = () =>
    join(
      tempFolder({ 'typed.mts': 'export const twice = async (n: number) => n * 2;' }),
      'typed.mts',
    );

  test.runIf(process.features.typescript)('TypeScript, from a vitest test', () => {
    using bridge = new Bridge(typed());
    expect(bridge.api.twice(2)).toBe(4);
  });

  test('TypeScript only where Node can run it, else the error says what is missing', async () => {
    const flags = process.features.typescript ? ['--no-experimental-strip-types'] : [];
    const { stderr } = await run(`new Bridge(${JSON.stringify(typed())}).api.twice(2);`, flags);
    expect(stderr).toMatch(/cannot run this TypeScript.*--import tsx.*ERR_UNKNOWN_FILE_EXTENSION/s);
  });

  test('TypeScript that needs a compiler, under tsx', async () => {
    const source =
      "console.log(new Bridge(process.cwd() + '/test/sync/modules/enum.ts').api.answer());";
    expect(await run(source, ['--import', 'tsx'])).toMatchObject({ code: 0, stdout: 'Yes\n' });
  });

  test('CommonJS, with exports that Node cannot detect', () => {
    const source =
      'Object.assign(module.exports, { base: 40, async add(n) { return this.base + n; } });';
    using bridge = new Bridge(join(tempFolder({ 'common.cjs': source }), 'common.cjs'));
    expect(bridge.api.add(2)).toBe(42);
  });

  test('built in', () => {
    using bridge = new Bridge('node:timers/promises');
    expect(bridge.api.setTimeout(1, 'value')).toBe('value');
  });
});

test.for(['esm', 'cjs'])('survives being bundled as %s, minified, and moved', async (format) => {
  const outfile = join(tempFolder(), `app.${format === 'esm' ? 'mjs' : 'cjs'}`);
  const contents = `import { Bridge } from 'tenure/sync';
    console.log(new Bridge('data:text/javascript,export const twice = async (f) => f(2) * 2').api.twice((n) => n + 1));`;
  await build({
    stdin: { contents, resolveDir: ROOT },
    bundle: true,
    minify: true,
    keepNames: true,
    platform: 'node',
    format,
    outfile,
  });
  expect(await startNode([outfile], { cwd: join(outfile, '..') }).ended).toMatchObject(
    prints('6\n'),
  );
});

describe('console output', () => {
  test.for(['echo', 'spin', 'crash', 'hog', 'exit'])(
    'comes in order, during a call that ends in %s',
    async (action) => {
      const source = `process.stderr.write = (text) => process.stdout.write('error: ' + text);
      const { api } = new Bridge(LAB, { timeout: 1000, resourceLimits: { maxOldGenerationSizeMb: 32 } });
      console.log('before');
      try { api.logThen('${action}'); } catch {}
      console.log('after');`;
      expect(await run(source)).toMatchObject(prints('before\none\nerror: two\nthree\nafter\n'));
    },
  );

  test('can go through a second bridge, which that starts', async () => {
    const source = `const [first, second] = [new Bridge(LAB), new Bridge(LAB)];
      const write = process.stdout.write.bind(process.stdout);
      process.stdout.write = (text) => write(second.api.echo(text));
      first.api.evaluate('for (let line = 0; line < 5; line++) console.log(String(line))');`;
    expect(await run(source)).toMatchObject(prints('0\n1\n2\n3\n4\n'));
  });

  test('comes between calls too', async () => {
    const source = `const write = process.stdout.write;
      const keepAlive = setInterval(() => {}, 1000);
      process.stdout.write = (text) => (clearInterval(keepAlive), write.call(process.stdout, text));
      new Bridge(LAB).api.evaluate("void setTimeout(() => console.log('idle'), 50)");`;
    expect(await run(source)).toMatchObject(prints('idle\n'));
  });
});

test('threads that cannot start hang neither the next call nor the exit', async () => {
  const source = `import { closeSync, openSync } from 'node:fs';
    const bridge = new Bridge(LAB, { startTimeout: 2000 });
    const held = [];
    console.log('ready');
    try { for (;;) held.push(openSync(process.execPath)); } catch {}
    try { bridge.api.echo(1); } catch { held.forEach((file) => closeSync(file)); }
    console.log(bridge.api.echo(2));`;
  const script = 'ulimit -n 200; exec "$0" --input-type=module';
  const options = { input: PRELUDE + source, cwd: ROOT, encoding: 'utf8', timeout: 50_000 };
  expect(spawnSync('sh', ['-c', script, process.execPath], options)).toMatchObject({
    status: 0,
    stdout: 'ready\n2\n',
  });
});

test('a deleted working directory does not block a call', async () => {
  const source = `import { rmdirSync } from 'node:fs';
    const bridge = new Bridge(LAB, { startTimeout: Infinity });
    process.chdir(${JSON.stringify(tempFolder())});
    rmdirSync(process.cwd());
    try { console.log(bridge.api.echo('works')); } catch (error) { console.log(error.cause.code); }`;
  expect(await run(source)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^(?:works|ENOENT)\n$/),
  });
});

describe.for(['--require', '--import'])('a %s preload in the worker', (flag) => {
  const runWith = (code, source) => {
    const preload = `if (!require('worker_threads').isMainThread) { ${code} }`;
    return run(source, [flag, join(tempFolder({ 'preload.cjs': preload }), 'preload.cjs')]);
  };

  test.for([
    ["throw new RangeError('preload')", /RangeError: preload/],
    ['process.exit(3)', /process\.exit/],
  ])('that ends it by %s fails the call, with no deadline needed', async ([code, message]) => {
    const source = `try { new Bridge(LAB, { startTimeout: Infinity }).api.echo(); }
      catch (error) { console.log(error.code, error.message); }`;
    const result = await runWith(code, source);
    expect(result).toMatchObject(prints(expect.stringMatching(/^TENURE_WORKER_DIED/)));
    expect(result.stdout).toMatch(message);
  });

  test('has its output printed', async () => {
    const source = 'new Bridge(LAB).api.echo(); process.exit();';
    expect(await runWith("console.log('one'); console.log('two');", source)).toMatchObject(
      prints('one\ntwo\n'),
    );
  });
});

test('the worker gets the environment that the caller sees, also if that was replaced', async () => {
  const source = `process.env.GONE = 'real';
    process.env = { ADDED: 'mine' };
    console.log(new Bridge(LAB).api.evaluate('[process.env.GONE, process.env.ADDED]'));`;
  expect(await run(source)).toMatchObject(prints("[ undefined, 'mine' ]\n"));
});
