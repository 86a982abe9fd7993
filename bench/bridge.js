import { execFileSync, spawn } from 'node:child_process';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Bridge } from '../dist/sync.js';
import { PAYLOADS } from './echo/payloads.js';
import { heapUsed, interleave, median, printTable } from './measure.js';

const script = (name) => fileURLToPath(new URL(`echo/${name}.js`, import.meta.url));
const calls = [process.execPath, '--expose-gc', script('calls')];
const small = ['a number', 'a small record'];
const run = (command, ...args) => execFileSync(command, args, { stdio: 'inherit' });

// A process for each, so that none inherits the heap that the trees have grown.
for (const name of Object.keys(PAYLOADS)) run(...calls, 'two cores', name);
if (process.platform === 'linux') {
  run('taskset', '-c', '0', ...calls, 'pinned to one core', ...small);
  const spin = 'for (const end = Date.now() + 120_000; Date.now() < end; );';
  const hog = spawn('taskset', ['-c', '1', process.execPath, '-e', spin]);
  try {
    run('taskset', '-c', '0,1', ...calls, 'the other core busy', ...small);
  } finally {
    hog.kill();
  }
}

const firstCall = (name) => [
  name,
  () => JSON.parse(execFileSync(process.execPath, [script('first-call'), name])),
];
const firsts = await interleave(
  Object.fromEntries(['Tenure', 'synckit', 'make-synchronized'].map(firstCall)),
  21,
);
const pick = (choose) =>
  Object.fromEntries(Object.entries(firsts).map(([name, runs]) => [name, runs.map(choose)]));
printTable(
  'First call in a new process, import and start-up included',
  pick(({ importing, calling }) => importing + calling),
);
printTable(
  'The same without the import',
  pick(({ calling }) => calling),
);

const peakOf = (name) =>
  Number(execFileSync(process.execPath, ['--expose-gc', script('memory'), name]));
console.log(
  '\nAdded peak memory for an echo of a million objects, as the median of five processes',
);
for (const name of ['Tenure', 'synckit', 'two structuredClone calls']) {
  const peak = median(Array.from({ length: 5 }, () => peakOf(name)));
  console.log(`  ${name}: ${peak.toFixed(0)} MB`);
}

using bridge = new Bridge(
  'data:text/javascript,export const echo = async (value) => value; export const heap = () => (gc(), process.memoryUsage().heapUsed);',
);
const heapsAfter = (count) => {
  for (let id = 0; id < count; id++) bridge.api.echo({ id });
  return [heapUsed(), bridge.api.heap()];
};
const before = heapsAfter(50_000);
const growth = heapsAfter(1e6).map((bytes, side) => ((bytes - before[side]) / 1000).toFixed(0));
console.log(
  `\nOver a million calls the heap grew by ${growth[0]} kB in the caller, and ${growth[1]} kB in the worker.`,
);

// V8 collects once more some seconds after the work ends, so one long window would mislead.
const idle = [];
for (let second = 0; second < 9; second++) {
  const from = process.cpuUsage();
  await delay(1000);
  const { user, system } = process.cpuUsage(from);
  idle.push((user + system) / 1000);
}
const [typical, most] = [median(idle), Math.max(...idle)].map((ms) => ms.toFixed(1));
console.log(`Idle, the whole process used ${typical} ms of CPU a second, and at most ${most}.`);
