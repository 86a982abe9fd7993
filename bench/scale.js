import { AsyncLazy, Scope } from '../dist/index.js';
import { duration, heapUsed, interleave, median, time } from './measure.js';

// Each builds up `count` live items, and returns what ends them. The owner outlives them.
const scope = new Scope();
const WORK = {
  cleanups(count) {
    const child = scope.child();
    const cleanup = async () => {};
    for (let i = 0; i < count; i++) child.defer(cleanup);
    return () => child.disposeAsync();
  },
  'live tasks'(count) {
    const { promise, resolve } = Promise.withResolvers();
    const work = () => promise;
    for (let i = 0; i < count; i++) scope.forget(work);
    return () => (resolve(), scope.idle());
  },
  'waiters on one lazy'(count) {
    const { promise, resolve } = Promise.withResolvers();
    const lazy = new AsyncLazy(() => promise);
    for (let i = 1; i < count; i++) void lazy.get();
    const last = lazy.get();
    return () => (resolve(), last);
  },
};

async function sample(work, count) {
  const before = heapUsed();
  let end;
  const building = await time(() => void (end = work(count)));
  await new Promise((resolve) => setTimeout(resolve, 30));
  const held = heapUsed() - before;
  const ending = await time(end);
  end = undefined;
  return { ms: (building + ending) / count, bytes: held / count, left: heapUsed() - before };
}

console.log('\nTime and memory for each item, and the heap left when all have finished');
for (const [name, work] of Object.entries(WORK)) {
  const samples = await interleave(
    { '100,000': () => sample(work, 1e5), '1,000,000': () => sample(work, 1e6) },
    5,
  );
  for (const [count, runs] of Object.entries(samples)) {
    const [ms, bytes, left] = ['ms', 'bytes', 'left'].map((key) =>
      median(runs.map((run) => run[key])),
    );
    console.log(
      `  ${`${count} ${name}`.padEnd(34)}${duration(ms).padStart(9)}${bytes.toFixed(0).padStart(6)} bytes${(left / 1000).toFixed(0).padStart(6)} kB left`,
    );
  }
}
