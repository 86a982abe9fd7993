import { checkFunction, checkOptions, mismatch } from '../errors/checks.js';
import type { Awaitable, Scope } from '../index.js';
import { stackLifetime } from '../kernel/index.js';
import { scopeOf } from '../scope/scope.js';
import { Attempt } from './attempt.js';
import { needsOf } from './needs.js';
import { test as base, type TestAPI, type TestContext } from './peer.js';
import { isInWorker } from './runtime.js';
import { guardFile, share } from './shared.js';

/** Options of {@link fixture}. */
export interface FixtureOptions {
  /** What shares one value: each test has its own by default. */
  readonly scope?: 'test' | 'file' | 'worker' | undefined;
}

/** What {@link fixture} makes, for `test.extend`. */
export type Fixture<T, Context = object> = [
  setUp: (context: Context, use: (value: T) => Promise<void>) => Promise<void>,
  options: { scope: 'test' | 'file' | 'worker' },
];

/** Vitest's `test`, with an `extend` that also infers the types of fixtures. */
export type Test<Context> = {
  extend<Added>(fixtures: {
    [K in keyof Added]:
      | Fixture<Added[K], Context & TestContext>
      | Fixture<Added[K], Context & TestContext>[0]
      | Added[K];
  }): Test<Omit<Context, keyof Added> & Added>;
} & TestAPI<Context>;

/**
 * Makes a vitest fixture of a resource. It is released exactly once: after a pass, a failure, a
 * skip, a timeout or a half-finished set-up. To use other fixtures, destructure a second parameter.
 *
 * @example
 * ```ts
 * const it = test.extend({ db: fixture(database) }).extend({
 *   count: fixture(async (scope, { db }) => (await db.query('select 1')).rows.length),
 * });
 * ```
 */
export function fixture<T, Context = object>(
  resource: (scope: Scope, context: Context) => Awaitable<T>,
  options?: FixtureOptions,
): Fixture<T, Context> {
  checkFunction('resource', resource);
  checkOptions(options, { scope: checkSharing });
  const sharing = options?.scope ?? 'test';
  const name = resource.name || 'fixture';
  const needs = needsOf(resource);
  if (sharing !== 'test') guardFile();

  const setUp: Fixture<T, Context>[0] = async (context, use) => {
    const open = (scope: Scope): Awaitable<T> => resource(scope, context);
    if (sharing !== 'test') return await share(sharing, name, open, use);
    const attempt = Attempt.of(context as TestContext);
    await attempt.lend(await attempt.keeper.open(name, open), use);
  };
  setUp.toString = () => `({ ${needs.join(', ')} }) => {}`;
  return [setUp, { scope: sharing }];
}

function checkSharing(what: string, value: unknown): void {
  if (value === 'test' || value === 'file' || value === 'worker') return;
  throw mismatch(what, "'test', 'file' or 'worker'", value);
}

function withScope(): unknown {
  const scope = (context: TestContext, use: (scope: Scope) => Promise<void>): Promise<void> => {
    const attempt = Attempt.of(context);
    const { lifetime } = attempt.keeper;
    // An empty entry marks how far down the scope's own teardown goes.
    const place = stackLifetime('resource', undefined, lifetime);
    return attempt.lend({ value: scopeOf(lifetime), place }, use);
  };
  scope.toString = () => '({}) => {}';
  return base.extend<{ scope: Scope }>({ scope });
}

/**
 * Vitest's `test`, with a `scope` that closes when the test ends. A task or cleanup that fails in
 * it, forgotten ones included, fails that test.
 *
 * @example
 * ```ts
 * test('answers', async ({ scope }) => {
 *   const db = await scope.acquire(database);
 *   await db.query('select 1');
 * });
 * ```
 */
// Vitest cannot extend `test` in the process that runs global set-up, which imports this entry too.
export const test = (isInWorker() ? withScope() : base) as Test<{ scope: Scope }>;
