// Middleware of a built Next.js app runs in its edge sandbox, where the functions of `process` throw.

import { expect, test } from 'vitest';
import { startNode, writeFiles } from '../test/support/process.js';
import { install, tarball } from './projects.js';

const NEXT = 'node_modules/next/dist/bin/next';
// The second keeps it from asking the registry about other platforms' compilers.
const env = { NEXT_TELEMETRY_DISABLED: '1', NEXT_IGNORE_INCORRECT_LOCKFILE: '1' };

const FILES = {
  'pages/index.js': 'export default function Home() { return null; }',
  'middleware.js': `import { AsyncLazy, Scope, sleep } from 'tenure';
    const never = () => new Promise(() => {});
    const settings = new AsyncLazy((scope) => sleep(1, scope).then(() => 'settings'));

    export async function middleware() {
      const lazies = [1, 0].map((other) => new AsyncLazy(async () => await lazies[other].get()));
      const stuck = new Scope({ closeTimeout: 20 });
      stuck.defer(never);
      const failing = Scope.run((scope) => {
        scope.spawn(() => Promise.reject(new Error('boom')));
        return sleep(Infinity, scope);
      });
      const waits = [settings.get(), Scope.run(never, { timeout: 20 }), stuck.disposeAsync(), lazies[0].get(), failing];
      const ends = await Promise.all(waits.map((wait) => wait.catch((error) => error.code ?? error.message)));
      return Response.json([typeof EdgeRuntime, ...ends]);
    }`,
};

test("the core works in Next.js's edge sandbox, and its build has no warning of it", async () => {
  const cwd = install('next@16.5.3', 'react@19', 'react-dom@19', tarball);
  writeFiles(cwd, FILES);
  const built = await startNode([NEXT, 'build'], { cwd, env }).ended;
  expect(built).toMatchObject({ code: 0 });
  expect(built.stdout + built.stderr).not.toMatch('not supported in the Edge Runtime');

  const server = startNode([NEXT, 'start', '--hostname', '127.0.0.1', '--port', '0'], { cwd, env });
  const [, url] = await server.printed(/(http:\/\/127\.0\.0\.1:\d+)[^]*Ready/);
  const response = await fetch(url, { signal: AbortSignal.timeout(30_000) });
  expect(await response.json()).toEqual([
    'string',
    'settings',
    'TENURE_TIMEOUT',
    'TENURE_TIMEOUT',
    'TENURE_DEADLOCK',
    'boom',
  ]);
});
