import { rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { defineConfig } from 'vitest/config';

// The processes and threads of a run share the code that Node compiles. Each run starts afresh,
// since every temporary folder adds entries.
const NODE_COMPILE_CACHE = join(import.meta.dirname, 'build/compile-cache');
rmSync(NODE_COMPILE_CACHE, { recursive: true, force: true });

// The files of `npm test` wait for timers half of the time, so it takes four to fill two cores.
// A run that has the slow tests needs a core for each.
const minWorkers = process.env.npm_lifecycle_event === 'test' ? 4 : 2;

export default defineConfig({
  // Node 20 and 22 need `using` compiled away, in JavaScript files too.
  oxc: { include: /\.[jt]s$/, exclude: /node_modules/, target: `node${process.versions.node}` },
  test: {
    include: ['test/**/*.test.{js,ts}', 'examples/**/*.test.ts'],
    // `npm test` leaves these to `npm run test:slow`. With no filter, as in compat/, all tests run.
    tags: [{ name: 'slow' }],
    // Tests import the built package by its name, and Node loads it untransformed, as for users.
    server: { deps: { external: [/\/dist\//] } },
    maxWorkers: Math.max(minWorkers, availableParallelism() - 1),
    env: { NODE_COMPILE_CACHE },
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
