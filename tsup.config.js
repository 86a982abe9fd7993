import { resolve } from 'node:path';
import { build } from 'esbuild';
import { defineConfig } from 'tsup';

/**
 * What a user's bundler must be able to drop whole. Bundlers keep a class with a static block unless
 * its whole file is unused. Being an entry puts each of these in a chunk of its own, and the build
 * then deletes the entry.
 */
const DROPPABLE = ['src/host/host.ts'];

/** Turns `import source from './thread.js?source'` into that thread's whole code, as a string. */
const threadSource = {
  name: 'thread-source',
  setup(bundler) {
    bundler.onResolve({ filter: /\.js\?source$/ }, ({ path, resolveDir }) => ({
      path: resolve(resolveDir, path.replace('.js?source', '.ts')),
      suffix: '?source',
    }));
    bundler.onLoad({ filter: /\.ts$/ }, async ({ path, suffix }) => {
      if (suffix !== '?source') return undefined;
      const { outputFiles } = await build({
        entryPoints: [path],
        bundle: true,
        write: false,
        format: 'cjs',
        platform: 'node',
        target: 'node20.19',
      });
      return { contents: outputFiles[0].text, loader: 'text' };
    });
  },
};

export default defineConfig({
  entry: {
    index: 'src/index.ts',
    node: 'src/node/index.ts',
    sync: 'src/sync/index.ts',
    vitest: 'src/vitest/index.ts',
    effect: 'src/effect/index.ts',
    ...Object.fromEntries(DROPPABLE.map((file, index) => [`droppable/${index}`, file])),
  },
  format: 'esm',
  target: 'es2022',
  splitting: true,
  removeNodeProtocol: false,
  silent: true,
  esbuildPlugins: [threadSource],
});
