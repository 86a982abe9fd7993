// Compares steady calls, under whatever CPU conditions this process was started in.

import { deepStrictEqual } from 'node:assert';
import { Worker } from 'node:worker_threads';
import { compare } from '../measure.js';
import { LIBRARIES } from './contestants.js';

const [condition, ...payloads] = process.argv.slice(2);
const PAYLOADS = {
  'a number': 12_345.5,
  'a small record': { id: 7, name: 'Ada Lovelace', tags: ['admin', 'staff'], active: true },
  '1 MiB of bytes': new Uint8Array(2 ** 20).fill(7),
};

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
const FLOORS = {
  'a number': {
    'bare Atomics, sleeping': bareRoundTrips(0),
    ...(condition === 'two cores' && { 'bare Atomics, spinning': bareRoundTrips(20_000) }),
  },
  '1 MiB of bytes': {
    // Each side must end up with bytes of its own, however they travel.
    'two copies on one thread'(count) {
      for (let i = 0; i < count; i++) PAYLOADS['1 MiB of bytes'].slice().slice();
    },
  },
};

for (const name of payloads) {
  const payload = PAYLOADS[name];
  const loops = Object.entries(echoes).map(([library, echo]) => {
    deepStrictEqual(echo(payload), payload);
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
