import { checkFunction, checkOptions, mismatch } from '../errors/checks.js';
import type { Awaitable, Scope } from '../index.js';
import { Attempt } from './attempt.js';
import { guardFile, guardFiles } from './file-end.js';
import { needsOf } from './needs.js';
import { currentFile, test as base, type TestAPI, type TestContext } from './peer.js';
import { share } from './shared.js';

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
    if (sharing !== 'test') return await share(sharing, name, open, context as object, use);
    const attempt = Attempt.of(context as TestContext);
    await attempt.lend(await attempt.fixtures.open(name, open), use);
  };
  setUp.toString = () => `({ ${needs.join(', ')} }) => {}`;
  return [setUp, { scope: sharing }];
}

function checkSharing(what: string, value: unknown): void {
  if (value === 'test' || value === 'file' || value === 'worker') return;
  throw mismatch(what, "'test', 'file' or 'worker'", value);
}

function withScope(): unknown {
  guardFiles();
  const lendScope = (): Fixture<Scope, TestContext>[0] => {
    const setUp: Fixture<Scope, TestContext>[0] = (context, use) => {
      const attempt = Attempt.of(context);
      return attempt.lend(attempt.fixtures.self(), use);
    };
    setUp.toString = () => '({}) => {}';
    return setUp;
  };
  return base.extend<{ 'tenure:attempt': Scope; scope: Scope }>({
    // First in and last out, also in a test that asks for no fixture but may still throw a chain.
    'tenure:attempt': [lendScope(), { auto: true }],
    scope: lendScope(),
  });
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
export const test = (currentFile() ? withScope() : base) as Test<{ scope: Scope }>;
