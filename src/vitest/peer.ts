// Everything that the adapter takes from vitest comes through here. A named import that the
// installed vitest lacks would fail as the modules are linked, before any check could say why.

import { unsupportedVitest } from './version.js';
import * as vitest from 'vitest';

export type { RunnerTestCase as Test, RunnerTestFile as File, TestAPI, TestContext } from 'vitest';

function take<Name extends keyof typeof vitest>(name: Name): (typeof vitest)[Name] {
  if (!(name in vitest)) throw unsupportedVitest(`has no ${name}`);
  return vitest[name];
}

export const aroundAll: typeof vitest.aroundAll = take('aroundAll');
export const test: typeof vitest.test = take('test');
export const TestRunner: typeof vitest.TestRunner = take('TestRunner');

/** Adds an error to a running test and throws nothing, which only a soft assertion can do. */
export function failSoftly(task: vitest.RunnerTestCase, error: unknown): void {
  take('createExpect')(task)
    .soft(error)
    .toSatisfy(() => {
      throw error;
    });
}

/** The file that this worker is at. There is none in the main process, where global set-up runs. */
export function currentFile(): vitest.RunnerTestFile | undefined {
  try {
    return TestRunner.getCurrentSuite().file;
  } catch {
    return undefined;
  }
}
