import { badArgument, checkFunction } from '../errors/checks.js';
import { defineHidden } from '../errors/classes.js';
import type { AsyncLazy, LazyOptions, Resource } from '../index.js';
import { scopeOf } from '../scope/scope.js';
import { FixtureScope } from './fixture-scope.js';
import { hookTimeout } from './internals.js';
import { aroundAll, TestRunner } from './peer.js';
import { throwAny } from './reporter.js';

const scopes = new WeakMap<object, FixtureScope>();
const running = new WeakSet<FixtureScope>();

/**
 * Shares a resource among the tests of the enclosing `describe` block, or file. It opens on the
 * first `get()`, and is released after the block's last hook. Call it where tests are declared.
 *
 * @example
 * ```ts
 * const shared = suiteFixture(database);
 * test('answers', async () => {
 *   const db = await shared.get();
 *   await db.query('select 1');
 * });
 * ```
 */
export function suiteFixture<T>(resource: Resource<T>, options?: LazyOptions): AsyncLazy<T> {
  if (TestRunner.getCurrentTest()) {
    throw badArgument(
      'suiteFixture belongs in a describe block or at the top of a file. In a test, call scope.lazy.',
    );
  }
  checkFunction('resource', resource);
  const fixtures = scopeOfBlock();
  const open: Resource<T> = (scope) => {
    // No hook runs for a block whose tests are all skipped, so nothing would release it.
    if (running.has(fixtures)) return resource(scope);
    throw badArgument(
      'A suiteFixture cannot open while tests are being collected. Open it in beforeAll.',
    );
  };
  defineHidden(open, 'name', resource.name);
  return scopeOf(fixtures.lifetime).lazy(open, options);
}

/**
 * One scope for the whole block, so that its fixtures are released in the reverse of their opening.
 */
function scopeOfBlock(): FixtureScope {
  const { suite, file } = TestRunner.getCurrentSuite();
  const block = suite ?? file;
  const known = scopes.get(block);
  if (known) return known;
  const fixtures = new FixtureScope(block.name, hookTimeout());
  scopes.set(block, fixtures);
  // Not afterAll, which vitest skips when an earlier one throws.
  aroundAll(async (runBlock) => {
    running.add(fixtures);
    try {
      await runBlock();
    } finally {
      throwAny(await fixtures.end());
    }
  }, 0);
  return fixtures;
}
