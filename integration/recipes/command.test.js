import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Scope, sleep } from 'tenure';
import { test } from 'tenure/vitest';
import { expect, vi } from 'vitest';
import { tempFolder } from '../../test/support/process.js';
import { collector, failureOf } from '../../test/support/steer.js';
import { recipe, until } from './support.js';

const { command } = await recipe('command.ts');
const node = (source, killAfter) => command(process.execPath, ['-e', source], killAfter);
const IGNORES_SIGTERM = `process.on('SIGTERM', () => {})`;

/** A child that runs for a minute. `started()` gives its id once it has run `setUp`. */
function daemon(setUp, killAfter) {
  const path = join(tempFolder({ pid: '' }), 'pid');
  const announce = `fs.writeFileSync(${JSON.stringify(path)}, String(process.pid))`;
  return {
    work: node(`${setUp}; setTimeout(() => {}, 60_000); ${announce}`, killAfter),
    started: () => until(() => Number(readFileSync(path, 'utf8'))),
  };
}

const expectGone = (pid) => expect(() => process.kill(pid, 0)).toThrow('ESRCH');

test('the task ends as the child does', async ({ scope }) => {
  await expect(scope.spawn(node(''))).resolves.toBeUndefined();
  await expect(scope.spawn(node('process.exit(3)'))).rejects.toThrow('ended with code 3.');
});

test('a program that is not there fails the task', async ({ scope }) => {
  const missing = command(join(tempFolder(), 'missing'), []);
  expect((await failureOf(scope.spawn(missing))).code).toBe('ENOENT');
});

test('a crash of a child that nobody awaits fails the scope', async () => {
  const body = (scope) => (void scope.spawn(node('process.exit(3)')), sleep(Infinity, scope));
  await expect(Scope.run(body)).rejects.toThrow('ended with code 3.');
});

test('a cancelled scope starts no child', async ({ scope }) => {
  const owner = scope.child();
  owner.cancel();
  const missing = command(join(tempFolder(), 'missing'), []);
  expect((await failureOf(owner.spawn(missing))).code).toBe('TENURE_CANCELLED');
});

test('a close waits while the child tidies up', async ({ scope }) => {
  const tidied = join(tempFolder(), 'tidied');
  const { work, started } = daemon(`process.on('SIGTERM', () =>
    fs.writeFile(${JSON.stringify(tidied)}, '', () => process.exit(143)))`);
  const owner = scope.child();
  void owner.spawn(work);
  const pid = await started();
  await owner.disposeAsync();
  expect(existsSync(tidied)).toBe(true);
  expectGone(pid);
});

test('a cancellation while the child is spawned still ends it', async ({ scope }) => {
  const task = scope.spawn(daemon('').work);
  task.cancel();
  expect((await failureOf(task)).code).toBe('TENURE_CANCELLED');
});

test('a child that ignores SIGTERM is killed, and the close says so', async ({ scope }) => {
  const { work, started } = daemon(IGNORES_SIGTERM, 50);
  const owner = scope.child();
  void owner.spawn(work);
  const pid = await started();
  await expect(owner.disposeAsync()).rejects.toThrow('ended with SIGKILL.');
  expectGone(pid);
});

test('a deadline that abandons the work still waits for the child', async () => {
  const { work, started } = daemon(IGNORES_SIGTERM, 50);
  const { errors, onError } = collector();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  const failure = failureOf(Scope.run(work, { timeout: 100_000, onError }));
  const pid = await started();
  await vi.advanceTimersToNextTimerAsync();
  await vi.advanceTimersByTimeAsync(50);
  expect((await failure).code).toBe('TENURE_TIMEOUT');
  expectGone(pid);
  expect(errors).toEqual([new Error(`${process.execPath} ended with SIGKILL.`)]);
});
