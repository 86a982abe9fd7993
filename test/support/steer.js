// Helpers that run on every engine.

import { afterEach, vi } from 'vitest';

afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

const realSetTimeout = setTimeout;

/** A promise that the test settles. */
export function gate() {
  let open;
  let fail;
  const passed = new Promise((resolve, reject) => {
    open = resolve;
    fail = reject;
  });
  return { passed, open, fail };
}

/** Lets everything run that needs no gate, timer or I/O. */
export const settle = () => new Promise((resolve) => realSetTimeout(resolve, 0));

export const never = () => new Promise(() => {});

export const raise = (error) => () => {
  throw error;
};

/** What a promise rejects with. */
export function failureOf(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, got ${String(value)}`)),
    (error) => error,
  );
}

/** What a function throws. */
export function thrownBy(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Expected a throw');
}

export async function isPending(promise) {
  let pending = true;
  const done = () => (pending = false);
  promise.then(done, done);
  await settle();
  return pending;
}

export async function readAll(stream) {
  const items = [];
  for await (const item of stream) items.push(item);
  return items;
}

export const disposable = (log, name) => ({
  name,
  [Symbol.asyncDispose]: async () => void log.push(name),
});

/** A resource that logs its release, and gives its name. */
export const logged = (log, name) => (scope) => {
  scope.defer(() => void log.push(name));
  return name;
};

/** An `onError` that keeps what it is given. */
export function collector() {
  const errors = [];
  const paths = [];
  const onError = (error, { path }) => {
    errors.push(error);
    paths.push(path);
  };
  return { errors, paths, onError };
}

/** Silences `console.error`, and returns a function that gives each call as one line. */
export function captureConsole() {
  const spy = vi.spyOn(console, 'error').mockImplementation(() => {});
  return () => spy.mock.calls.map((call) => call.map(String).join(' '));
}

/** Advances fake timers, after giving slow waits the chance to set theirs. */
export async function advance(ms) {
  await settle();
  await vi.advanceTimersByTimeAsync(ms);
  await settle();
}
