import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { ROOT, runScript } from '../support/process.js';
import { settle } from '../support/steer.js';

async function bundle(contents, options) {
  const stdin = { contents, resolveDir: ROOT };
  const { outputFiles, warnings, metafile } = await build({
    stdin,
    bundle: true,
    write: false,
    metafile: true,
    ...options,
  });
  expect(warnings).toEqual([]);
  return { text: outputFiles[0].text, inputs: Object.keys(metafile.inputs) };
}

test('importing changes no global, adds no listener and starts no timer', async () => {
  const source = `import 'node:worker_threads';
    const state = () => JSON.stringify([
      [globalThis, Symbol, Error, Promise].map((object) => Reflect.ownKeys(object).map(String)),
      process.eventNames().map((name) => String(name) + process.listenerCount(name)),
      process.getActiveResourcesInfo().filter((name) => name === 'Timeout' || name === 'Immediate'),
    ]);
    const before = state();
    for (const entry of ['tenure', 'tenure/node', 'tenure/sync']) await import(entry);
    console.log(state() === before);`;
  expect(await runScript(source)).toMatchObject({ stdout: 'true\n', stderr: '' });
});

test('require() gives every entry, with one copy of the core', async () => {
  const source = `import { createRequire } from 'node:module';
    import { Scope } from 'tenure';
    const require = createRequire(process.cwd() + '/');
    const names = ['node', 'sync', 'effect'].flatMap((entry) => Object.keys(require('tenure/' + entry)));
    console.log(require('tenure').Scope === Scope, names.length);`;
  expect((await runScript(source)).stdout).toBe('true 13\n');
  const scripts = readdirSync(join(ROOT, 'dist')).map((file) =>
    readFileSync(join(ROOT, 'dist', file), 'utf8'),
  );
  expect(scripts.filter((text) => /^var Scope = /m.test(text))).toHaveLength(1);
});

test('the portable entry imports nothing, and a bundle of Scope and AsyncLazy has no Host', async () => {
  const { inputs } = await bundle("export * from 'tenure';", { platform: 'neutral' });
  expect(inputs.filter((file) => !/^dist\/|<stdin>/.test(file))).toEqual([]);
  const { text } = await bundle("export { Scope, AsyncLazy } from 'tenure';", {
    platform: 'neutral',
  });
  expect([text.includes('disposeAsync'), /toMermaid|Conductor/.test(text)]).toEqual([true, false]);
});

test('in a bare vm context, two failing cleanups still make a chain', async () => {
  const { text } = await bundle("export * from 'tenure';", { globalName: 'tenure' });
  const result = await runInNewContext(`${text}
    const asyncDispose = Symbol.asyncDispose ?? Symbol.for('nodejs.asyncDispose');
    const dispose = Symbol.dispose ?? Symbol.for('nodejs.dispose');
    const scope = new tenure.Scope();
    scope.use({ [asyncDispose]: () => Promise.reject('older') });
    scope.use({ [dispose]() { throw 'newer'; } });
    scope[asyncDispose]().catch((error) => [error.name, ...tenure.errorsOf(error)].join());`);
  await settle();
  expect(result).toBe('SuppressedError,newer,older');
});
