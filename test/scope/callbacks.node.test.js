import { once } from 'node:events';
import { Socket } from 'node:net';
import { Scope } from 'tenure';
import { expect, test } from 'vitest';
import { collector, failureOf, gate } from '../support/steer.js';

const broken = new Error('Connection is closed.');

test('fail takes no cancellation of its own scope for a failure', async () => {
  const { errors, onError } = collector();
  const scope = new Scope({ onError });
  const socket = new Socket({ signal: scope.signal }).on('error', (error) => scope.fail(error));
  const emitted = once(socket, 'error');
  scope.defer(() => emitted);
  await scope.disposeAsync();
  expect([(await emitted)[0].name, errors]).toEqual(['AbortError', []]);
});

test('an opening that its onCancel breaks off is cancelled, and its error reported', async () => {
  const { errors, paths, onError } = collector();
  const scope = new Scope({ onError });
  function connect(own) {
    const connecting = gate();
    own.onCancel(() => connecting.fail(broken));
    return connecting.passed;
  }
  const opening = failureOf(scope.acquire(connect));
  await scope.disposeAsync();
  expect([(await opening).code, errors, paths]).toEqual([
    'TENURE_CANCELLED',
    [broken],
    ['scope/connect'],
  ]);
});

test('an opening that fails by itself has failed, though it has an onCancel', async () => {
  await using scope = new Scope();
  const connect = (own) => (own.onCancel(() => {}), Promise.reject(broken));
  expect(await failureOf(scope.acquire(connect))).toBe(broken);
});
