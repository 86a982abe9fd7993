// Prints the megabytes by which one copying of a million objects raises the peak of this process.

import { LIBRARIES } from './contestants.js';

const [specifier, connect] = LIBRARIES[process.argv[2]] ?? [];
const copy =
  connect?.(await import(specifier)) ?? ((value) => structuredClone(structuredClone(value)));
copy(1);
const rows = Array.from({ length: 1e6 }, (_, id) => ({
  id,
  name: `row ${id}`,
  isOdd: id % 2 === 1,
}));
gc();
const before = process.memoryUsage().rss;
if (copy(rows).length !== rows.length) throw new Error('Rows were lost.');
console.log((process.resourceUsage().maxRSS * 1024 - before) / 1e6);
