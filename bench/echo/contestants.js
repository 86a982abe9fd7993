import { fileURLToPath } from 'node:url';

const here = (file) => new URL(file, import.meta.url);

/** For each library: what to import, and how to get a synchronous echo from it. */
export const LIBRARIES = {
  Tenure: ['../../dist/sync.js', ({ Bridge }) => new Bridge(here('module.js')).api.echo],
  synckit: [
    'synckit',
    ({ createSyncFn }) => createSyncFn(fileURLToPath(here('synckit-worker.js'))),
  ],
  'make-synchronized': [
    'make-synchronized',
    ({ makeModuleSynchronized }) => makeModuleSynchronized(here('module.js')).echo,
  ],
};
