import { resolve } from 'node:path';
import { build } from 'esbuild';
import { defineConfig } from 'tsup';

/** A user's bundler keeps a class with a static block, unless it can drop its whole file. */
const DROPPABLE = ['src/host/host.ts', 'src/lease/pool.ts', 'src/lease/lazy-map.ts'];

/** Being an entry puts each of these in a chunk of its own. The build then deletes the entry. */
const OWN_CHUNKS = [...DROPPABLE, 'src/vitest/version.ts'];

/** Keeps `import './peer.js'`, which the package's `sideEffects: false` would remove. */
const peerChecks = {
  name: 'peer-checks',
  setup(bundler) {
    bundler.onResolve({ filter: /^\.\/peer\.js$/ }, ({ resolveDir }) => ({
      path: resolve(resolveDir, 'peer.ts'),
      sideEffects: true,
    }));
  },
};

/** Turns `import source from './thread.js?source'` into the code of that module and its imports, as a string. */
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
        // Names stay, for stack traces.
        minifyWhitespace: true,
        lineLimit: 200,
        plugins: [threadSource],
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
    // Without the peer no code of ours runs. Node's error names this file, and so the version.
    'for-vitest-4.1-or-5': 'src/vitest/index.ts',
    'for-effect-4': 'src/effect/index.ts',
    ...Object.fromEntries(OWN_CHUNKS.map((file, index) => [`unused/${index}`, file])),
  },
  format: 'esm',
  target: 'es2022',
  splitting: true,
  removeNodeProtocol: false,
  silent: true,
  esbuildPlugins: [threadSource, peerChecks],
});
