import { rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

// The processes and threads of a run share the code that Node compiles. Each run starts afresh,
// since every temporary folder adds entries.
const NODE_COMPILE_CACHE = join(import.meta.dirname, 'build/compile-cache');
rmSync(NODE_COMPILE_CACHE, { recursive: true, force: true });

export default defineConfig({
  // Node 20 and 22 need `using` compiled away, in JavaScript files too.
  oxc: { include: /\.[jt]s$/, exclude: /node_modules/, target: `node${process.versions.node}` },
  test: {
    include: ['test/**/*.test.{js,ts}', 'examples/**/*.test.ts'],
    // `npm test` leaves these to `npm run test:slow`. With no filter, as in compat/, all tests run.
    tags: [{ name: 'slow' }],
    // Tests import the built package by its name, and Node loads it untransformed, as for users.
    server: { deps: { external: [/\/dist\//] } },
    // A file spends about half its time waiting for a timer, so it takes four to fill two cores.
    maxWorkers: Math.max(4, availableParallelism() - 1),
    env: { NODE_COMPILE_CACHE },
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
