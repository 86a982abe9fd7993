import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['integration/**/*.test.{js,ts}'],
    server: { deps: { external: [/\/dist\//] } },
    // Each file starts servers or tools of its own, and two at once would starve each other.
    fileParallelism: false,
    testTimeout: 180_000,
    hookTimeout: 180_000,
  },
});
