import { defineConfig } from 'vitest/config';

export default defineConfig({
  // Node 20 and 22 need `using` compiled away, in JavaScript files too.
  oxc: { include: /\.[jt]s$/, exclude: /node_modules/, target: `node${process.versions.node}` },
  test: {
    include: ['test/**/*.test.{js,ts}', 'examples/**/*.test.ts'],
    // Tests import the built package by its name, and Node loads it untransformed, as for users.
    server: { deps: { external: [/\/dist\//] } },
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
