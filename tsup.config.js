import { resolve } from 'node:path';
import { build } from 'esbuild';
import { defineConfig } from 'tsup';

/**
 * A user's bundler keeps a class with a static block, unless it can drop the class's whole file.
 * Being an entry puts each of these in a chunk of its own. The build then deletes the entry.
 */
const DROPPABLE = ['src/host/host.ts'];

// Where a peer is not installed, no code of ours runs. Node's error names the file that imports the
// peer, so the names of those files give the version.
const FOR_EFFECT = 'for-effect-4';
const FOR_VITEST = 'for-vitest-4.1-or-5';

/** Makes each adapter check its peer before anything else. */
const peerChecks = {
  name: 'peer-checks',
  setup(bundler) {
    // Bundled code would run only after vitest has loaded.
    bundler.onResolve({ filter: /^\.\/version\.js$/ }, ({ resolveDir }) =>
      resolveDir === resolve('src/vitest')
        ? { path: `./${FOR_VITEST}.version.js`, external: true }
        : undefined,
    );
    // The package's `sideEffects: false` would remove a bare import.
    bundler.onResolve({ filter: /^\.\/peer\.js$/ }, ({ resolveDir }) => ({
      path: resolve(resolveDir, 'peer.ts'),
      sideEffects: true,
    }));
  },
};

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
    [FOR_EFFECT]: 'src/effect/index.ts',
    [FOR_VITEST]: 'src/vitest/index.ts',
    [`${FOR_VITEST}.version`]: 'src/vitest/version.ts',
    ...Object.fromEntries(DROPPABLE.map((file, index) => [`droppable/${index}`, file])),
  },
  format: 'esm',
  target: 'es2022',
  splitting: true,
  removeNodeProtocol: false,
  silent: true,
  esbuildPlugins: [threadSource, peerChecks],
  esbuildOptions(options) {
    options.supported = { 'import-attributes': true };
  },
});
