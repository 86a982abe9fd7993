// Compares steady calls, under whatever CPU conditions this process was started in.

import { deepStrictEqual } from 'node:assert';
import { Worker } from 'node:worker_threads';
import { compare } from '../measure.js';
import { LIBRARIES } from './contestants.js';
import { PAYLOADS } from './payloads.js';

const [condition, ...payloads] = process.argv.slice(2);

const echoes = {};
for (const [name, [specifier, connect]] of Object.entries(LIBRARIES)) {
  echoes[name] = connect(await import(specifier));
}

/** The floor: two threads that wake each other and carry nothing, each spinning first or not. */
function bareRoundTrips(spins) {
  const words = new Int32Array(new SharedArrayBuffer(8));
  const turn = (shared, mine, limit) => {
    Atomics.store(shared, 0, mine);
    Atomics.notify(shared, 0);
    for (let spin = 0; Atomics.load(shared, 0) === mine; spin++)
      if (spin >= limit) Atomics.wait(shared, 0, mine);
  };
  const source = `const words = require('worker_threads').workerData; const turn = ${turn.toString()};
    Atomics.wait(words, 0, 0); for (;;) turn(words, 0, ${spins});`;
  new Worker(source, { eval: true, workerData: words }).unref();
  return (count) => {
    for (let i = 0; i < count; i++) turn(words, 1, spins);
  };
}

const twice = (copy, name) => (count) => {
  for (let i = 0; i < count; i++) copy(copy(PAYLOADS[name]));
};
const throughJson = (value) => JSON.parse(JSON.stringify(value));
const treeFloor = (name) => ({ [name]: { 'two JSON round trips': twice(throughJson, name) } });

const FLOORS = {
  'a number': {
    'bare Atomics, sleeping': bareRoundTrips(0),
    ...(condition === 'two cores' && { 'bare Atomics, spinning': bareRoundTrips(20_000) }),
  },
  'a small record': { 'two structuredClone calls': twice(structuredClone, 'a small record') },
  ...treeFloor('a tree of 2,000 nodes'),
  ...treeFloor("acorn's tree of that text"),
  // Each side must end up with bytes of its own, however they travel.
  '1 MiB of bytes': {
    'two copies on one thread': twice((bytes) => bytes.slice(), '1 MiB of bytes'),
  },
};

for (const name of payloads) {
  const payload = PAYLOADS[name];
  const loops = Object.entries(echoes).map(([library, echo]) => {
    deepStrictEqual(echo(payload), structuredClone(payload));
    const loop = (count) => {
      for (let i = 0; i < count; i++) echo(payload);
    };
    return [library, loop];
  });
  await compare(`Echo ${name}, ${condition}`, {
    ...Object.fromEntries(loops),
    ...FLOORS[name],
  });
}
