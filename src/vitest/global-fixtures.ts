import { checkFunction, isObject, mismatch } from '../errors/checks.js';
import { plain } from '../errors/text.js';
import type { Scope } from '../index.js';
import { FixtureScope } from './fixture-scope.js';
import { throwAny, toThrowable } from './reporter.js';

/** Opened in the order of their keys. Each is given the values of those before it. */
type Resources = Record<
  string,
  (scope: Scope, earlier: Readonly<Record<string, unknown>>) => unknown
>;

interface Project<Values> {
  readonly config: { readonly hookTimeout: number };
  provide<K extends keyof Values & string>(key: K, value: Values[K]): void;
}

/**
 * The values of a {@link globalFixtures} set-up, for typing `inject`: let vitest's
 * `ProvidedContext` extend `Provided<typeof setUp>`.
 */
export type Provided<SetUp> = SetUp extends (project: Project<infer Values>) => unknown
  ? Values
  : never;

/**
 * Makes a `globalSetup` that opens resources once for the whole run, and releases them after it,
 * passed or failed. Tests read the values with `inject`, so they must survive structured clone.
 *
 * @example
 * ```ts
 * export default globalFixtures({ greeting: () => 'hello' });
 * ```
 */
export function globalFixtures<R extends Resources>(
  resources: R,
): (
  project: Project<{ [K in keyof R]: Awaited<ReturnType<R[K]>> }>,
) => Promise<() => Promise<void>> {
  if (!isObject(resources) || typeof resources === 'function' || Array.isArray(resources)) {
    throw mismatch('resources', 'an object of resources, such as { dbUrl }', resources);
  }
  const entries = Object.entries(resources);
  for (const [key, resource] of entries) checkFunction(`resources.${plain(key)}`, resource);

  return async (project) => {
    const fixtures = new FixtureScope('run', project.config.hookTimeout);
    const values: Record<string, unknown> = {};
    try {
      for (const [key, resource] of entries) {
        const { value } = await fixtures.open(key, (scope) => resource(scope, values));
        project.provide(key, (values[key] = value) as never);
      }
    } catch (error) {
      throw toThrowable([error, ...(await fixtures.end({ error }))]);
    }
    return async () => {
      const errors = await fixtures.end();
      // Vitest 4.1 prints the error, but would still exit with 0.
      if (errors.length > 0) process.exitCode ||= 1;
      throwAny(errors);
    };
  };
}
