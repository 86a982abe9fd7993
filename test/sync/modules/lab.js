// An ordinary async module that can misbehave in every way the bridge must survive.

import { appendFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { threadId, workerData } from 'node:worker_threads';
import { every } from 'tenure';

export const version = 7;
export const echo = async (value) => value;
export const thread = () => threadId;
export const later = (ms, value) => delay(ms, value);
export const evaluate = async (source) => (0, eval)(source);
export const passTo = (source, value) => (0, eval)(source)(value);
export const raise = async (source) => Promise.reject((0, eval)(source));
export const request = (url) => fetch(url).then((response) => response.text());
export const never = () => new Promise(() => {});

export function spin() {
  for (;;);
}

export function spinSoon(flag) {
  setTimeout(() => (Atomics.store(flag, 0, 1), Atomics.notify(flag, 0), spin()), 1);
}

/** Wakes whoever waits on any word of the bridge's shared memory, with nothing to tell. */
export async function wakeEveryone(value) {
  const words = new Int32Array(workerData.memory);
  let woken = 0;
  while (woken < 3) {
    await delay(1);
    for (const index of words.keys()) woken += Atomics.notify(words, index);
  }
  return value;
}

export function hog() {
  for (const kept = []; ;) kept.push(Array.from({ length: 1e4 }, () => ({})));
}

export const crash = () => new Promise(() => setTimeout(() => raise("new RangeError('uncaught')")));
export const exit = (code) => process.exit(code);
export const exitAfterReply = (value) => (process.nextTick(() => setImmediate(exit, 9)), value);

/** Does something when the caller sets the flag, and sets it to 2 when the thread has exited. */
export function onFlag(flag, action) {
  process.on('exit', () => (Atomics.store(flag, 0, 2), Atomics.notify(flag, 0)));
  setInterval(
    () => Atomics.load(flag, 0) && { exit: () => exit(4), throw: () => JSON.parse('') }[action](),
    1,
  );
}

export function logThen(action) {
  console.log('one');
  console.error('two');
  process.stdout.write(Buffer.from('three\n'));
  return { spin, crash, hog, exit, echo }[action]();
}

export const map = (items, callback) => items.map((item) => callback(item));
export const each = (items, callback) => items.forEach((item) => callback(item));
export const configure = async ({ hooks: [hook] }) => hook('deep');
export const awaitAll = (items, callback) =>
  Promise.all(items.map(async (item) => await callback(item)));
export const swallow = (callback) =>
  echo()
    .then(callback)
    .catch(() => 'swallowed');

let kept;
export const keep = (callback) => void (kept = callback);
export const useKept = () => kept();

/** Notes its release in a file, which outlives the worker. */
class Counter {
  count = 0;

  constructor(name, file) {
    Object.assign(this, { name, file });
  }

  add = async (step) => (this.count += step);
  self = () => this;

  get part() {
    return (this.cachedPart ??= new Counter('part', this.file));
  }

  async [Symbol.asyncDispose]() {
    await delay(1);
    if (this.name === 'stuck') await never();
    if (this.name === 'failing') throw new Error('release failed');
    if (this.file) appendFileSync(this.file, `${this.name};`);
  }
}

export const open = async (name, file) => new Counter(name, file);
export const openNested = (file, extra) => ({
  list: [new Counter('nested', file)],
  extra: extra && Symbol(),
});
export const countOf = ({ count }) => count;
export const lend = (callback, file) => callback(new Counter('lent', file));

export async function counter(scope, name, file, then) {
  scope.use(new Counter(`${name} base`, file));
  if (then) await { never, crash, fail: () => raise("new Error('half open')") }[then]();
  return new Counter(name, file);
}

export const label = () => 'primitive';

export function ticker(scope) {
  const state = { ticks: 0 };
  void scope.spawn(every(1, () => state.ticks++));
  return state;
}

export const float = () => void Promise.reject(new Error('floating'));
export const areSame = (first, second) => first === second;
export const openLater = (ms, file) => delay(ms, new Counter('late', file));

export async function insist(callback) {
  for (;;)
    await delay(1)
      .then(callback)
      .catch(() => {});
}

export function slowToRelease(scope, ...delays) {
  for (const ms of delays) scope.defer(() => delay(ms));
}

const pool = new Counter('pool');
export const session = () => ({ pool, [Symbol.dispose]() {} });
