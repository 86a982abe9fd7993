// Compiled against the built declarations by types.test.js, and never run.

import type { Resource, Scope, ScopedStream } from 'tenure';
import { expectTypeOf } from 'vitest';

declare const scope: Scope;
declare const numbers: Resource<number>[];
declare const stream: AsyncIterable<Resource<string>>;

expectTypeOf(scope.all([async (own) => own.disposed, () => [1]])).toEqualTypeOf<
  Promise<[boolean, number[]]>
>();
expectTypeOf(scope.all(numbers)).toEqualTypeOf<Promise<number[]>>();
expectTypeOf(scope.all(stream, { concurrency: 2 })).toEqualTypeOf<Promise<string[]>>();
expectTypeOf(scope.any([async (own) => own.disposed, () => Date.now()])).toEqualTypeOf<
  Promise<boolean | number>
>();
expectTypeOf(scope.any(stream)).toEqualTypeOf<Promise<string>>();
expectTypeOf(scope.map(['a'], async (_, item, index) => item.length + index)).toEqualTypeOf<
  Promise<number[]>
>();
expectTypeOf(scope.forEach(stream, (own, work) => work(own))).toEqualTypeOf<Promise<void>>();
expectTypeOf(scope.onCancel(() => {})).toEqualTypeOf<Disposable>();
// @ts-expect-error A group starts its work itself.
void scope.all([Promise.resolve(1)]);

expectTypeOf(
  scope.stream(async function* (own) {
    yield own.disposed;
  }),
).toEqualTypeOf<ScopedStream<boolean>>();
expectTypeOf(scope.stream(async () => [1]).toReadable()).toEqualTypeOf<ReadableStream<number>>();
expectTypeOf(
  scope.mapStream(['a'], async (_, item) => item.length, { concurrency: 2 }),
).toEqualTypeOf<ScopedStream<number>>();
// @ts-expect-error It needs a concurrency.
scope.mapStream(['a'], (_, item) => item, {});

expectTypeOf(scope.acquireAll([async (own) => own.disposed, () => [1]])).toEqualTypeOf<
  Promise<[boolean, number[]]>
>();
expectTypeOf(scope.acquireAll(numbers, { timeout: 1 })).toEqualTypeOf<Promise<number[]>>();
// @ts-expect-error What a stream has given cannot be taken back.
scope.stream(() => [1], { retry: { start: () => () => 0 } });
// @ts-expect-error A map needs every result.
void scope.map([1], () => {}, { onError() {} });
