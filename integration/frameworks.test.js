import { once } from 'node:events';
import { createServer } from 'node:http';
import { createAdaptorServer } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { listen, runRequest } from 'tenure/node';
import { test } from 'tenure/vitest';
import { describe, expect, vi } from 'vitest';
import { failureOf, gate, isPending } from '../test/support/steer.js';

/** Each answers a POST with what `work` gives, and a failure with a 503. */
const FRAMEWORKS = {
  Express(work, onError) {
    const app = express().use(express.json());
    // oxlint-disable-next-line oxc/no-async-endpoint-handlers -- Express 5 takes their rejections.
    app.post('/', async (_req, res) => res.json(await runRequest(res, work)));
    app.use((error, _req, res, _next) => (onError(error), res.sendStatus(503)));
    return createServer(app);
  },
  Hono(work, onError) {
    const app = new Hono()
      .post('/', async (c) => (await c.req.json(), c.json(await runRequest(c.env.outgoing, work))))
      .onError((error, c) => (onError(error), c.body(null, 503)));
    return createAdaptorServer({ fetch: app.fetch, overrideGlobalObjects: false });
  },
  async Fastify(work, onError) {
    const app = Fastify()
      .post('/', (_request, reply) => runRequest(reply.raw, work))
      .setErrorHandler((error, _request, reply) => (onError(error), reply.code(503).send()));
    await app.ready();
    return app.server;
  },
};

describe.for(Object.keys(FRAMEWORKS))('runRequest under %s', (framework) => {
  async function beginOrder(scope) {
    const [began, query, outcomes, onError] = [gate(), gate(), [], vi.fn()];
    function place(request) {
      request.onExit(({ ok }) => outcomes.push(ok));
      began.open(request.signal);
      return query.passed;
    }
    const app = scope.child();
    const server = await FRAMEWORKS[framework](place, onError);
    await app.acquire(listen(server, { port: 0, host: '127.0.0.1', drainTimeout: 60_000 }));
    const client = new AbortController();
    const response = fetch(`http://127.0.0.1:${server.address().port}`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: '{}',
      signal: client.signal,
    });
    const signal = await began.passed;
    return { app, server, client, response, signal, query, outcomes, onError };
  }

  test('commits and answers during the drain', async ({ scope }) => {
    const { app, server, response, query, outcomes } = await beginOrder(scope);
    const closing = app.disposeAsync();
    await vi.waitUntil(() => !server.listening);
    query.open({ id: 1 });
    expect([await (await response).json(), outcomes]).toEqual([{ id: 1 }, [true]]);
    await closing;
  });

  test('rolls back after a hang-up, and the close waits for that', async ({ scope }) => {
    const { app, server, client, response, signal, query, outcomes, onError } =
      await beginOrder(scope);
    client.abort();
    await Promise.all([failureOf(response), once(signal, 'abort')]);
    const closing = app.disposeAsync();
    await once(server, 'close');
    expect(await isPending(closing)).toBe(true);
    query.open({ id: 1 });
    await closing;
    await vi.waitUntil(() => onError.mock.calls.length > 0);
    expect([outcomes, onError.mock.calls[0][0].code]).toEqual([[false], 'TENURE_CANCELLED']);
  });
});
