import { createServer } from 'node:http';
import { join } from 'node:path';
import { SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { Host, Scope, service, sleep } from 'tenure';
import { listen, runRequest } from 'tenure/node';
import { beforeEach, expect, test } from 'vitest';
import { compile, saveBlocks } from '../test/support/pages.js';

const folder = saveBlocks('docs/observing.md', 'integration/build/observing');
const { contextManager } = await import(join(folder, 'tracing.ts'));
const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register({
  contextManager,
});
beforeEach(() => exporter.reset());

/** The finished spans whose names match, each as its name and that of its parent. */
function family(pattern) {
  const spans = exporter.getFinishedSpans();
  const names = new Map(spans.map((span) => [span.spanContext().spanId, span.name]));
  return spans
    .filter(({ name }) => pattern.test(name))
    .map(({ name, parentSpanContext }) => [name, names.get(parentSpanContext?.spanId)]);
}

const inSpan = (name, action) =>
  trace.getTracer('test').startActiveSpan(name, (span) => action().finally(() => span.end()));

test('the code in the docs compiles', async () => {
  expect(await compile(folder)).toMatchObject({ code: 0, stdout: '' });
});

test("a host's start gives one span for each service, and so does its stop", async () => {
  const db = service({ name: 'db', start: (scope) => (scope.defer(() => sleep(1)), sleep(1)) });
  const host = new Host([service({ name: 'api', needs: { db }, start: () => sleep(1) })]);
  await inSpan('boot', () => host.start());
  await inSpan('halt', () => host.stop());
  expect(family(/host\//)).toEqual([
    ['open host/db', 'boot'],
    ['open host/api', 'boot'],
    ['close host/api', 'halt'],
    ['close host/db', 'halt'],
  ]);
});

test("a task's span is the child of its request's, among concurrent requests", async () => {
  await using app = new Scope({ name: 'app' });
  const server = createServer(({ url }, response) => {
    const name = url.slice(1);
    const work = async (scope) => {
      await sleep(5);
      await scope.spawn(() => inSpan(`query ${name}`, () => sleep(1)), { name: 'load' });
    };
    void inSpan(`GET ${url}`, () => runRequest(response, work, { name })).then(() =>
      response.end(),
    );
  });
  await app.acquire(listen(server, { port: 0, host: '127.0.0.1' }), { name: 'http' });
  await Promise.all(
    ['a', 'b'].map((name) => fetch(`http://127.0.0.1:${server.address().port}/${name}`)),
  );
  expect(Object.fromEntries(family(/^(task|query) /))).toEqual({
    'task app/http/a': 'GET /a',
    'task app/http/a/load': 'task app/http/a',
    'query a': 'task app/http/a/load',
    'task app/http/b': 'GET /b',
    'task app/http/b/load': 'task app/http/b',
    'query b': 'task app/http/b/load',
  });
});

test('a failed task has a span that says so, and its scope still gets the error', async () => {
  const scope = new Scope();
  void scope.spawn(() => Promise.reject(new Error('boom')));
  await expect(scope.disposeAsync()).rejects.toThrow('boom');
  expect(exporter.getFinishedSpans()[0].status).toEqual({
    code: SpanStatusCode.ERROR,
    message: 'Error: boom',
  });
});
