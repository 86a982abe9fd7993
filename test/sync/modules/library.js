// A module as libraries write them: classes, namespaces, iterators and callbacks with a context.

import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';

export const log = [];
export const echo = async (value) => value;
export const lookup = async () => undefined;
export const filter = (items, test) => items.filter((item) => test(item));
export const map = (items, callback) => items.map((item) => callback(item));
export const each = (items, callback) => items.forEach((item) => callback(item));
export const exit = () => process.exit();

export class Account {
  static currency = 'EUR';
  static describe = async () => `in ${this.currency}`;
  static apply = (rate) => `applied ${rate}`;
  #secret = 'hidden';
  deposits = 0;

  constructor(owner) {
    this.owner = owner;
  }

  get secret() {
    return this.#secret;
  }

  set secret(secret) {
    this.#secret = secret;
  }

  async deposit(times) {
    this.deposits += times;
    return this;
  }

  rename(owner) {
    this.owner = owner;
  }

  toJSON() {
    return { secret: this.#secret };
  }
}

export class File {
  constructor(name) {
    this.name = name;
  }

  async [Symbol.asyncDispose]() {
    await delay(1);
    log.push(`${this.name} closed`);
  }
}

export const Legacy = function (size) {
  this.size = size;
};

export const account = new Account('Ada');
export const openAccount = (owner) => new Account(owner);
export const isAccount = (value, type) => value instanceof Account && type === Account;
export const touch = (value, key) => (typeof value[key] === 'function' ? value[key]() : value[key]);

export const utils = {
  calls: 0,
  async twice(number) {
    this.calls++;
    return number * 2;
  },
  text: { upper: async (text) => text.toUpperCase() },
};
export const client = {
  state: {
    get socket() {
      log.push('asked');
      throw new Error('not connected');
    },
  },
  admin: { connect: () => 'connected' },
};
export const settings = { depth: 1, tags: ['a'] };
export const plugins = [
  {
    name: 'first',
    describe() {
      return this.name;
    },
  },
];
export * as paths from 'node:path/posix';

export async function format(text, options) {
  format.last = text;
  return text + (options ?? '');
}
format.version = 3;
format.sync = (text) => `${format.version}:${text}`;

export function* count(to) {
  try {
    for (let number = 1; number <= to; number++) yield number;
  } finally {
    log.push('counted');
  }
}

export async function* stream(to, ending) {
  try {
    for (let number = 1; number <= to; number++) yield await delay(1, number);
    if (ending === 'throw') throw new RangeError('broken');
    if (ending === 'never') await new Promise(() => {});
    if (ending === 'symbol') yield Symbol();
  } finally {
    await delay(1);
    log.push('streamed');
  }
}

export const pages = () => ({ [Symbol.asyncIterator]: () => stream(2) });
export const webStream = () => ReadableStream.from(['a', 'b']);
export const entries = () => new Map([['key', 1]]).entries();
export const handWritten = (left = 2) => ({
  next: () => ({ done: left === 0, value: left-- }),
  [Symbol.iterator]() {
    return this;
  },
});
export const collection = () => new Set(['a', 'b']);

export const callMethod = (object) => object.nested.method();
export const callWith = (callback) => callback.call({ report: (text) => log.push(text), id: 7 });
export const visit = (callback) => callback(new Account('lent'));
export const withDefaults = (given) => {
  const options = { resolve: async (id) => `/${id}`, ...given };
  return (async () => await options.load('id', options))();
};

export const visitCounter = (callback) =>
  callback({
    count: 0,
    label: 'theirs',
    list: [],
    add() {
      if (++this.count > 1) throw new Error('full');
    },
  });
export const runPlugin = (plugin) => [plugin.postcss, plugin.meta.name, plugin.helper(), plugin()];

export async function meta(plugin) {
  const calls = [plugin(), plugin(), plugin()];
  const { meta: value } = Object.freeze(plugin);
  await Promise.all(calls);
  return value;
}

export function selfAware() {
  const self = { ping: () => 'pong' };
  return Object.assign(self, { state: { count: 1, owner: self } });
}

export function watch(scope, callback) {
  const signal = new EventTarget();
  void scope.spawn(() => once(signal, 'change').then(() => callback()));
  return { change: () => (signal.dispatchEvent(new Event('change')), delay(1)) };
}

export const listen = (callback) => void log.push(callback);

/** Calls the listener twice, where nothing catches an error. */
export async function emit() {
  const callback = log.pop();
  setImmediate(() => callback());
  setImmediate(async () => callback());
  await new Promise((resolve) => setImmediate(resolve));
  return 'emitted';
}

export function session() {
  let step = 0;
  return {
    account: new Account('inner'),
    signal: new AbortController().signal,
    get fresh() {
      return new Account(`step ${++step}`);
    },
  };
}
