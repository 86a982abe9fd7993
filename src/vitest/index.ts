/**
 * Resources as vitest fixtures: for one test, a block, a file, a worker or the whole run. Needs
 * `vitest` 4.1 or 5.
 *
 * @packageDocumentation
 */

export { fixture, test, type Fixture, type FixtureOptions, type Test } from './fixture.js';
export { globalFixtures, type Provided } from './global-fixtures.js';
export { suiteFixture } from './suite-fixture.js';
