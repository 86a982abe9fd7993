import { createRequire } from 'node:module';
import { Semaphore as MutexSemaphore } from 'async-mutex';
import { Effect, Pool as EffectPool } from 'effect';
import { createPool } from 'generic-pool';
import { Pool as Tarn } from 'tarn';
import { Pool, Scope, Semaphore } from '../dist/index.js';
import { compare } from './measure.js';

const MAX = 10;
const open = async () => ({});
const release = async () => {};
const ready = Promise.resolve(1);
const nothing = () => {};

/** The least that a pool can be: no opening, cancellation, timeout or disposal. */
function arrayPool() {
  const idle = Array.from({ length: MAX }, () => ({}));
  const waiters = [];
  return {
    acquire: () =>
      idle.length > 0
        ? Promise.resolve(idle.pop())
        : new Promise((resolve) => waiters.push(resolve)),
    release: (value) => (waiters.length > 0 ? waiters.shift()(value) : idle.push(value)),
  };
}

/** Each borrower takes a value and gives it back, `count` times. Tenure's opens a scope to do so. */
async function contest(title, borrowers) {
  await using pool = new Pool(open, { max: MAX });
  await using timed = new Pool(open, { max: MAX, idleTimeout: 60_000, maxAge: 3_600_000 });
  const generic = createPool({ create: open, destroy: release }, { max: MAX });
  const tarn = new Tarn({ create: open, destroy: release, min: 0, max: MAX });
  const array = arrayPool();
  const together = (borrower) => (count) =>
    Promise.all(Array.from({ length: borrowers }, () => borrower(count)));

  const contestants = {
    Tenure: together(async (count) => {
      for (let i = 0; i < count; i++) {
        const scope = new Scope();
        await pool.lease(scope);
        await scope.disposeAsync();
      }
    }),
    'Tenure, idleTimeout and maxAge': together(async (count) => {
      for (let i = 0; i < count; i++) {
        const scope = new Scope();
        await timed.lease(scope);
        await scope.disposeAsync();
      }
    }),
    'a scope and a cleanup, no pool': together(async (count) => {
      for (let i = 0; i < count; i++) {
        const scope = new Scope();
        scope.adopt(await ready, nothing);
        await scope.disposeAsync();
      }
    }),
    'generic-pool': together(async (count) => {
      for (let i = 0; i < count; i++) await generic.release(await generic.acquire());
    }),
    tarn: together(async (count) => {
      for (let i = 0; i < count; i++) tarn.release(await tarn.acquire().promise);
    }),
    // All in one run, so that it does not pay for entering its runtime.
    'Effect Pool': (count) =>
      Effect.runPromise(
        Effect.scoped(
          Effect.gen(function* () {
            const values = yield* EffectPool.make({ acquire: Effect.promise(open), size: MAX });
            const borrow = Effect.scoped(EffectPool.get(values));
            // Its fibers would otherwise run one after another, and none would wait.
            const turn =
              borrowers === 1
                ? borrow
                : Effect.scoped(Effect.andThen(EffectPool.get(values), Effect.promise(release)));
            const borrower = Effect.gen(function* () {
              for (let i = 0; i < count; i++) yield* turn;
            });
            yield* Effect.all(Array(borrowers).fill(borrower), { concurrency: 'unbounded' });
          }),
        ),
      ),
    'bare array': together(async (count) => {
      for (let i = 0; i < count; i++) array.release(await array.acquire());
    }),
  };
  await compare(title, contestants, { itemsEach: borrowers });
  await generic.drain().then(() => generic.clear());
  await tarn.destroy();
}

await contest('Borrow from a pool and give back, alone', 1);
await contest('The same, with 100 borrowers on 10 values', 100);

const semaphore = new Semaphore(MAX);
const mutexSemaphore = new MutexSemaphore(MAX);
const requiredSemaphore = new (createRequire(import.meta.url)('async-mutex').Semaphore)(MAX);
const work = async () => {};
const byHundreds = (borrower) => (count) =>
  Promise.all(Array.from({ length: 100 }, () => borrower(count)));
await compare(
  'Await an empty async function under a permit, with 100 borrowers on 10 permits',
  {
    Tenure: byHundreds(async (count) => {
      for (let i = 0; i < count; i++) {
        const scope = new Scope();
        await semaphore.lease(scope);
        await work();
        await scope.disposeAsync();
      }
    }),
    'async-mutex, runExclusive': byHundreds(async (count) => {
      for (let i = 0; i < count; i++) await mutexSemaphore.runExclusive(work);
    }),
    'the same, its CommonJS build': byHundreds(async (count) => {
      for (let i = 0; i < count; i++) await requiredSemaphore.runExclusive(work);
    }),
    'async-mutex, released by hand': byHundreds(async (count) => {
      for (let i = 0; i < count; i++) {
        const [, giveBack] = await mutexSemaphore.acquire();
        await work();
        giveBack();
      }
    }),
  },
  { itemsEach: 100 },
);
