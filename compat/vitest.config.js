import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['compat/*.test.js'],
    globalSetup: 'compat/pack.js',
    fileParallelism: false,
    testTimeout: 900_000,
    hookTimeout: 900_000,
  },
});
