import { AsyncLazy, backoff, errorsOf, every, Host, Scope, service, sleep } from 'tenure';
import { describe, expect, test, vi } from 'vitest';
import { settle, thrownBy } from '../support/steer.js';

const work = vi.fn();

describe.for([
  ['closeTimeout', (closeTimeout) => new Scope({ closeTimeout })],
  ['timeout', (timeout) => new Scope().acquire(work, { timeout })],
  ['timeout', (timeout) => new Scope().spawn(work, { timeout })],
  ['timeout', (timeout) => new Scope().forget(work, { timeout })],
  ['timeout', (timeout) => new AsyncLazy(work, { timeout })],
  ['ms', (ms) => sleep(ms)],
  ['ms', (ms) => every(ms, work)],
  ['delay', (delay) => backoff({ delay })],
  ['stopTimeout', (stopTimeout) => new Host([], { stopTimeout })],
  ['startTimeout', (startTimeout) => service({ name: 'a', startTimeout })],
])('the duration %s (%#)', ([name, call]) => {
  test.for([
    [NaN, RangeError, 'must be 0 or more milliseconds, got NaN.'],
    [-1, RangeError, 'must be 0 or more milliseconds, got -1.'],
    ['5s', TypeError, 'must be a number of milliseconds, got the string "5s".'],
  ])('refuses %s before anything starts', ([value, type, complaint]) => {
    const error = thrownBy(() => call(value));
    expect(error).toBeInstanceOf(type);
    expect(error).toMatchObject({
      code: 'TENURE_INVALID_ARGUMENT',
      message: `${name} ${complaint}`,
    });
    expect(work).not.toHaveBeenCalled();
  });
});

test.for([2 ** 31, Infinity])('a timeout of %d does not fire early', async (timeout) => {
  const result = Scope.run((scope) =>
    scope.spawn(
      () =>
        sleep(10)
          .then(settle)
          .then(() => 'done'),
      { timeout },
    ),
  );
  expect(await result).toBe('done');
});

test.for([
  [/^body must be a function, got undefined/, () => Scope.run()],
  [
    /^resource must be a function, got an instance of Promise/,
    () => new Scope().acquire(Promise.resolve()),
  ],
  [/^work must be a function or a promise, got 7/, () => new Scope().forget(7)],
  [/^value must be disposable.*got an object/, () => new Scope().use({})],
  [/^options must be an object such as { signal }/, () => sleep(1, AbortSignal.abort())],
  [/^options must be an object.*got the string "app"/, () => new Scope('app')],
  [/^signal must be an AbortSignal/, () => new Scope({ signal: new AbortController() })],
  [
    /^There is no option "timeout". Choose from name, signal, onError, closeTimeout/,
    () => new Scope({ timeout: 1 }),
  ],
  [/^There is no option "stop"/, () => service({ name: 'a', stop: work })],
  [/^There is no option "timeout"/, () => new AsyncLazy(work).get({ timeout: 1 })],
  [/^name must be a non-empty string/, () => new Scope({ name: '' })],
  [/^retry must be a retry policy.*got 3/, () => new AsyncLazy(work, { retry: 3 })],
  [/^attempts must be a whole number from 1, got 0/, () => backoff({ attempts: 0 })],
  [/^jitter must be a number from 0 to 1, got true/, () => backoff({ jitter: true })],
])('says what it expected and what came: %s', ([message, call]) => {
  expect(thrownBy(call)).toMatchObject({
    code: 'TENURE_INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
});

test('errorsOf takes any value, and a chain that loops', () => {
  const loop = { name: 'SuppressedError', error: 'newer' };
  loop.suppressed = loop;
  expect([errorsOf(undefined), errorsOf(loop)]).toEqual([[undefined], ['newer']]);
});
