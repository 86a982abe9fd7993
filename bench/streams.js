import { Readable } from 'node:stream';
import { pMapIterable } from 'p-map';
import { Scope } from '../dist/index.js';
import { compare, heapUsed } from './measure.js';

const ITEMS = 10_000;
const scope = new Scope();

async function* numbers(count = ITEMS) {
  for (let item = 0; item < count; item++) yield item;
}

await compare(
  'Read an item of a generator of 10,000',
  {
    async Tenure(count) {
      for (let i = 0; i < count; i++) for await (const _ of scope.stream(() => numbers()));
    },
    async 'bare async generator'(count) {
      for (let i = 0; i < count; i++) for await (const _ of numbers());
    },
  },
  { itemsEach: ITEMS },
);

const double = async (item) => item * 2;
const options = { concurrency: 10 };
const mapped = (items) => scope.mapStream(items, (_, item) => double(item), options);
await compare(
  'Map and read an item of that generator, 10 at a time, in order',
  {
    async Tenure(count) {
      for (let i = 0; i < count; i++) for await (const _ of mapped(numbers()));
    },
    async pMapIterable(count) {
      for (let i = 0; i < count; i++)
        for await (const _ of pMapIterable(numbers(), double, options));
    },
    async 'Readable.map'(count) {
      for (let i = 0; i < count; i++)
        for await (const _ of Readable.from(numbers()).map(double, options));
    },
  },
  { itemsEach: ITEMS },
);

console.log('\nThe heap while mapStream reads a stream of 1,000,000 items');
let first;
for await (const doubled of mapped(scope.stream(() => numbers(1e6)))) {
  const count = doubled / 2 + 1;
  if (count % 200_000 !== 0) continue;
  const heap = heapUsed();
  const growth = `${((heap - (first ??= heap)) / 1000).toFixed(0)} kB more than at the first`;
  console.log(
    `  ${`after ${count.toLocaleString('en')}`.padEnd(34)}${(heap / 1e6).toFixed(2).padStart(6)} MB, ${growth}`,
  );
}
