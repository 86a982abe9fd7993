import { getHeapSpaceStatistics } from 'node:v8';
import { Effect, FiberSet } from 'effect';
import * as effection from 'effection';
import PLazy from 'p-lazy';
import pLimit from 'p-limit';
import pMap from 'p-map';
import { AsyncLazy, Scope } from '../dist/index.js';
import { compare } from './measure.js';

const release = async () => {};
const open = async () => ({});
const values = Array.from({ length: 10 }, () => ({ [Symbol.asyncDispose]: release }));

/** Effect and Effection repeat inside one run, so that neither pays for entering its runtime. */
const repeatEffect = (effect) => (count) =>
  Effect.runPromise(
    Effect.gen(function* () {
      for (let i = 0; i < count; i++) yield* effect;
    }),
  );
const repeatOperation = (operation) => (count) =>
  effection.run(function* () {
    for (let i = 0; i < count; i++) yield* effection.scoped(operation);
  });
const tenInEffectScope = (acquire, dispose) =>
  Effect.scoped(
    Effect.gen(function* () {
      for (const value of values) {
        yield* Effect.acquireRelease(acquire(value), () => Effect.promise(() => dispose(value)));
      }
    }),
  );

await compare('Open a scope, use 10 async disposables, close', {
  async Tenure(count) {
    for (let i = 0; i < count; i++) {
      const scope = new Scope();
      for (const value of values) scope.use(value);
      await scope.disposeAsync();
    }
  },
  async 'bare loop'(count) {
    const close = async (stack) => {
      while (stack.length > 0) await stack.pop()[Symbol.asyncDispose]();
    };
    for (let i = 0; i < count; i++) {
      const stack = [];
      for (const value of values) stack.push(value);
      await close(stack);
    }
  },
  async AsyncDisposableStack(count) {
    for (let i = 0; i < count; i++) {
      const stack = new AsyncDisposableStack();
      for (const value of values) stack.use(value);
      await stack.disposeAsync();
    }
  },
  Effect: repeatEffect(tenInEffectScope(Effect.succeed, (value) => value[Symbol.asyncDispose]())),
  Effection: repeatOperation(function* () {
    for (const value of values)
      yield* effection.ensure(() => effection.until(value[Symbol.asyncDispose]()));
  }),
});

const sink = { signal: undefined };
await compare('The same, with the signal read', {
  async Tenure(count) {
    for (let i = 0; i < count; i++) {
      const scope = new Scope();
      sink.signal = scope.signal;
      for (const value of values) scope.use(value);
      await scope.disposeAsync();
    }
  },
  async 'bare loop, ready-made reason'(count) {
    for (let i = 0; i < count; i++) {
      const controller = new AbortController();
      sink.signal = controller.signal;
      controller.abort(sink);
      for (const value of values) await value[Symbol.asyncDispose]();
    }
  },
  async 'AsyncDisposableStack + controller'(count) {
    for (let i = 0; i < count; i++) {
      const stack = new AsyncDisposableStack();
      const controller = new AbortController();
      sink.signal = controller.signal;
      for (const value of values) stack.use(value);
      controller.abort();
      await stack.disposeAsync();
    }
  },
  Effection: repeatOperation(function* () {
    sink.signal = yield* effection.useAbortSignal();
    for (const value of values)
      yield* effection.ensure(() => effection.until(value[Symbol.asyncDispose]()));
  }),
});

async function resource(scope) {
  scope.defer(release);
  return {};
}
await compare('Acquire 10 resources, close', {
  async Tenure(count) {
    for (let i = 0; i < count; i++) {
      const scope = new Scope();
      for (let k = 0; k < 10; k++) await scope.acquire(resource);
      await scope.disposeAsync();
    }
  },
  async 'bare loop'(count) {
    for (let i = 0; i < count; i++) {
      const stack = [];
      for (let k = 0; k < 10; k++) stack.push(await open());
      while (stack.length > 0) await release(stack.pop());
    }
  },
  'Effect acquireRelease': repeatEffect(tenInEffectScope(() => Effect.promise(open), release)),
  'Effect, with no promises': repeatEffect(
    Effect.scoped(
      Effect.gen(function* () {
        for (const value of values)
          yield* Effect.acquireRelease(Effect.succeed(value), () => Effect.void);
      }),
    ),
  ),
  'Effection resource': repeatOperation(function* () {
    for (let k = 0; k < 10; k++) {
      yield* effection.resource(function* (provide) {
        const value = yield* effection.until(open());
        try {
          yield* provide(value);
        } finally {
          yield* effection.until(release());
        }
      });
    }
  }),
});

const BATCH = 1000;
const trivial = async () => {};
await compare(
  'Forget a trivial task, drained in batches of 1,000',
  {
    async Tenure(count) {
      const scope = new Scope();
      for (let i = 0; i < count; i++) {
        for (let k = 0; k < BATCH; k++) scope.forget(trivial);
        await scope.idle();
      }
    },
    async 'Set of promises'(count) {
      const pending = new Set();
      for (let i = 0; i < count; i++) {
        for (let k = 0; k < BATCH; k++) {
          const done = () => pending.delete(task);
          const task = trivial().then(done, done);
          pending.add(task);
        }
        await Promise.all(pending);
      }
    },
    'Effect FiberSet': repeatEffect(
      Effect.scoped(
        Effect.gen(function* () {
          const fibers = yield* FiberSet.make();
          for (let k = 0; k < BATCH; k++) yield* FiberSet.run(fibers, Effect.promise(trivial));
          yield* FiberSet.awaitEmpty(fibers);
        }),
      ),
    ),
    'Effection spawn': repeatOperation(function* () {
      const tasks = [];
      for (let k = 0; k < BATCH; k++)
        tasks.push(yield* effection.spawn(() => effection.until(trivial())));
      for (const task of tasks) yield* task;
    }),
  },
  { itemsEach: BATCH },
);

const items = Array.from({ length: 10_000 }, (_, index) => index);
const double = async (item) => item * 2;
await compare(
  'Map 10,000 trivial items, 10 at a time',
  {
    async Tenure(count) {
      const scope = new Scope();
      for (let i = 0; i < count; i++)
        await scope.map(items, (_, item) => double(item), { concurrency: 10 });
    },
    async 'bare worker loop'(count) {
      for (let i = 0; i < count; i++) {
        const results = [];
        let next = 0;
        const worker = async () => {
          for (let index = next++; index < items.length; index = next++)
            results[index] = await double(items[index]);
        };
        await Promise.all(Array.from({ length: 10 }, worker));
      }
    },
    async 'p-map'(count) {
      for (let i = 0; i < count; i++) await pMap(items, double, { concurrency: 10 });
    },
    async 'p-limit'(count) {
      for (let i = 0; i < count; i++) await pLimit(10).map(items, double);
    },
    'Effect.forEach': repeatEffect(
      Effect.forEach(items, (item) => Effect.promise(() => double(item)), { concurrency: 10 }),
    ),
  },
  { itemsEach: items.length },
);

const lazy = new AsyncLazy(open);
const promise = Promise.resolve(await lazy.get());
const pLazy = PLazy.from(open);
await compare('Await a lazy that is ready', {
  async Tenure(count) {
    for (let i = 0; i < count; i++) await lazy.get();
  },
  async 'bare await'(count) {
    for (let i = 0; i < count; i++) await promise;
  },
  async 'p-lazy'(count) {
    for (let i = 0; i < count; i++) await pLazy;
  },
});

const youngBytes = () =>
  getHeapSpaceStatistics().find((space) => space.space_name === 'new_space').space_used_size;
const GETS = 100_000;
globalThis.gc();
const before = youngBytes();
for (let i = 0; i < GETS; i++) sink.signal = lazy.get();
console.log(`  get() allocates ${((youngBytes() - before) / GETS).toFixed(1)} bytes a call`);
