// A token that is still good, while the server that issues tokens is down.

import { createServer } from 'node:http';
import { AsyncLazy, LazyMap, sleep } from 'tenure';
import { listen } from 'tenure/node';
import { test } from 'tenure/vitest';
import { describe, expect } from 'vitest';
import { collector } from '../../test/support/steer.js';
import { eventually, range } from './support.js';

const CALLERS = 10;
const [STALE, EXPIRED] = [100, 120_000];

async function serve(scope, handler) {
  const server = await scope.acquire(listen(createServer(handler), { port: 0, host: '127.0.0.1' }));
  return `http://127.0.0.1:${server.address().port}`;
}

async function ask(url, options) {
  const response = await fetch(url, options);
  const text = await response.text();
  if (!response.ok) throw new Error(`${response.status} ${text}`);
  return text;
}

/** A login server, and an API that echoes any token which that has issued. */
async function provider(scope) {
  const issued = [];
  const state = { isDown: false, beforeAnswer: async () => {}, loginsAt: [] };
  async function answerLogin(response) {
    const { isDown } = state;
    state.loginsAt.push(performance.now());
    await state.beforeAnswer();
    if (isDown) return void response.writeHead(503).end('down');
    issued.push(`token ${issued.length + 1}`);
    response.end(issued.at(-1));
  }
  const loginUrl = await serve(scope, (_, response) => void answerLogin(response));
  const apiUrl = await serve(scope, ({ headers: { authorization } }, response) =>
    response.writeHead(issued.includes(authorization) ? 200 : 401).end(authorization),
  );
  return {
    state,
    login: ({ signal }) => ask(loginUrl, { signal }),
    call: (authorization) => ask(apiUrl, { headers: { authorization } }),
  };
}

/** Callers that each make one call after another, and keep what came of it. */
function load(scope, call) {
  const callers = range(0, CALLERS).map(() => []);
  const failures = [];
  const task = scope.spawn((own) =>
    own.forEach(callers, async (caller, answers) => {
      for (;;) {
        await caller.spawn(call).then(
          (answer) => answers.push(answer),
          (error) => caller.signal.aborted || failures.push(error),
        );
        await sleep(20, caller);
      }
    }),
  );
  return { callers, failures, stop: () => task[Symbol.asyncDispose]() };
}

const KINDS = {
  AsyncLazy(scope, login, options) {
    const token = scope.use(new AsyncLazy(login, options));
    return (own) => token.get(own);
  },
  LazyMap(scope, login, options) {
    const tokens = scope.use(new LazyMap(login, options));
    return (own) => tokens.lease(own, 'tenant');
  },
};

describe.for(Object.keys(KINDS))('a token in %s, while the login server is down', (kind) => {
  async function intoOutage(scope, options) {
    const { state, login, call } = await provider(scope);
    const { errors, onError } = collector();
    const token = KINDS[kind](scope, login, { onError, ...options });
    await scope.spawn(token);
    Object.assign(state, { isDown: true, loginsAt: [] });
    return { state, errors, ...load(scope, async (own) => call(await token(own))) };
  }

  test('with refreshAfter, serves every call at once, tries once a second and recovers', async ({
    scope,
  }) => {
    const { state, errors, callers, failures, stop } = await intoOutage(scope, {
      refreshAfter: (token) => (token === 'token 1' ? STALE : EXPIRED),
      maxAge: EXPIRED,
    });
    // No login is answered until every caller has begun and ended another call, so none can wait for it.
    state.beforeAnswer = () => {
      const counts = callers.map(({ length }) => length);
      return eventually(() => callers.every(({ length }, index) => length >= counts[index] + 2));
    };

    await eventually(() => errors.length >= 3);
    state.isDown = false;
    await eventually(() => callers.every((answers) => answers.at(-1) === 'token 2'));
    await stop();

    const { loginsAt } = state;
    expect(failures).toEqual([]);
    expect(errors.map(({ message }) => message)).toEqual(loginsAt.slice(1).map(() => '503 down'));
    const pauses = loginsAt.slice(1).map((at, index) => at - loginsAt[index]);
    expect(Math.min(...pauses)).toBeGreaterThanOrEqual(1000);
  });

  test('with refreshAfter, is not served beyond its maxAge', async ({ scope }) => {
    const { failures, stop } = await intoOutage(scope, { refreshAfter: STALE, maxAge: 3 * STALE });
    await eventually(() => failures.length > 0);
    await stop();
    expect(failures[0].message).toBe('503 down');
  });

  test('with an early maxAge instead, fails the calls', async ({ scope }) => {
    const { failures, stop } = await intoOutage(scope, { maxAge: STALE });
    await eventually(() => failures.length >= 2 * CALLERS);
    await stop();
    expect(new Set(failures.map(({ message }) => message))).toEqual(new Set(['503 down']));
  });
});
