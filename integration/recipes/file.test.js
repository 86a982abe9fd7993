import { createWriteStream, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { finished } from 'node:stream/promises';
import { Scope, sleep } from 'tenure';
import { expect, test } from 'vitest';
import { tempFolder } from '../../test/support/process.js';
import { failureOf } from '../../test/support/steer.js';
import { recipe } from './support.js';

const { output, save } = await recipe('file.ts');
const newPath = () => join(tempFolder(), 'out.txt');
const linesIn = (path) => readFileSync(path, 'utf8').split('\n').slice(0, -1);
const numbers = (length) => Array.from({ length }, (_, i) => `${i}`);
const withFullDisk = test.runIf(existsSync('/dev/full'));

/** Work that writes 1,000 lines without waiting, and then does `rest`. */
const burst = (resource, rest) => async (scope) => {
  const stream = await scope.acquire(resource);
  for (const line of numbers(1000)) stream.write(`${line}\n`);
  await rest?.(scope);
  return stream;
};

test('the release writes all that is buffered, and closes the file', async () => {
  const path = newPath();
  const stream = await Scope.run(burst(output(path)));
  expect([linesIn(path), stream.closed]).toEqual([numbers(1000), true]);
});

test('it does so after a failure of the writer too', async () => {
  const [path, error] = [newPath(), new Error('no')];
  expect(await failureOf(Scope.run(burst(output(path), () => Promise.reject(error))))).toBe(error);
  expect(linesIn(path)).toEqual(numbers(1000));
});

test.for([
  ['use', (scope, stream) => scope.use(stream)],
  ['defer', (scope, stream) => scope.defer(() => finished(stream.end()).catch(() => {}))],
])('%s in place of adopt loses lines, as the page warns', async ([, register]) => {
  const path = newPath();
  function careless(scope) {
    const stream = createWriteStream(path);
    register(scope, stream);
    return stream;
  }
  await Scope.run(burst(careless));
  expect(linesIn(path).length).toBeLessThan(1000);
});

test('save writes more than the buffer holds', async () => {
  const path = newPath();
  await save(path, numbers(100_000));
  expect(linesIn(path)).toEqual(numbers(100_000));
});

test('a cancelled save stops, and keeps each line that it took', async () => {
  const [path, controller] = [newPath(), new AbortController()];
  let taken = 0;
  function* lines() {
    while (taken < 1e6) {
      if (taken === 50_000) controller.abort();
      yield `${taken++}`;
    }
  }
  expect((await failureOf(save(path, lines(), controller.signal))).name).toBe('AbortError');
  expect(taken).toBeLessThan(1e6);
  expect(linesIn(path)).toEqual(numbers(taken));
});

test('a path that cannot be opened fails the opening, and not its owner', async () => {
  await using scope = new Scope();
  const error = await failureOf(scope.acquire(output(join(newPath(), 'below'))));
  expect([error.code, scope.signal.aborted]).toEqual(['ENOENT', false]);
});

withFullDisk.for([1, 100_000])('a full disk fails a save of %i lines, once', async (count) => {
  expect((await failureOf(save('/dev/full', numbers(count)))).code).toBe('ENOSPC');
});

withFullDisk('a full disk stops a writer that waits for something else', async () => {
  const work = burst(output('/dev/full'), (scope) => sleep(Infinity, scope));
  expect((await failureOf(Scope.run(work))).code).toBe('ENOSPC');
});
