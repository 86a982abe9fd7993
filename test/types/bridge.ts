// Compiled against the built declarations by types.test.js, and never run.

import { Bridge, type Handle } from 'tenure/sync';
import { expectTypeOf } from 'vitest';

declare class Account {
  static readonly currency: string;
  static describe(): Promise<string>;
  owner: string;
  constructor(owner: string);
  deposit(count: number): Promise<number>;
}

interface Context {
  report(text: string): Promise<void>;
}

interface Library {
  Account: typeof Account;
  account: Account;
  utils: { calls: number; text: { upper(text: string): Promise<string> } };
  settings: { tags: string[] };
  format: { (text: string): Promise<string>; version: number; sync(text: string): string };
  open(): Promise<Account>;
  isAccount(value: Account, type: typeof Account): boolean;
  count(): Generator<number>;
  stream(): AsyncGenerator<{ size: number; grow(): void }>;
  pages(): AsyncIterable<string>;
  names(): Iterable<string>;
  index(): ReadonlyMap<string, Account>;
  fetch(url: URL, headers: Headers): Promise<{ url: URL; query: URLSearchParams }>;
  walk(visit: (this: Context, account: Account) => Promise<string>): void;
}

const bridge = new Bridge<Library>('node:library');
const { api } = bridge;
expectTypeOf(bridge.start()).toBeVoid();

// Namespaces, classes and functions
expectTypeOf(api.utils.text.upper('a')).toBeString();
expectTypeOf(api.settings).toEqualTypeOf<{ tags: string[] }>();
expectTypeOf(api.account.deposit(1)).toBeNumber();
expectTypeOf(new api.Account('Ada')).toEqualTypeOf<Handle<Account>>();
expectTypeOf(api.Account.describe()).toBeString();
expectTypeOf(api.isAccount(new api.Account('Ada'), api.Account)).toBeBoolean();
expectTypeOf([api.format('a'), api.format.sync('a')]).toEqualTypeOf<string[]>();
expectTypeOf(api.format.version).toBeNumber();
// @ts-expect-error The owner is missing.
void new api.Account();

// A copy has no methods, wherever it lies.
expectTypeOf(api.open()).toEqualTypeOf<{ owner: string }>();
expectTypeOf(api.index()).toEqualTypeOf<Map<string, { owner: string }>>();

// Iterables
expectTypeOf([...api.count()]).toEqualTypeOf<number[]>();
expectTypeOf([...api.stream()]).toEqualTypeOf<{ size: number }[]>();
expectTypeOf([...api.pages(), ...api.names()]).toEqualTypeOf<string[]>();
expectTypeOf(api.stream()).toExtend<Disposable>();
expectTypeOf(api.stream()).not.toExtend<AsyncIterable<unknown>>();
expectTypeOf(new api.Account('Ada')).not.toExtend<Iterable<unknown>>();

// Values of the platform
expectTypeOf(api.fetch(new URL('node:a'), new Headers())).toEqualTypeOf<{
  url: URL;
  query: URLSearchParams;
}>();

// Callbacks
api.walk(function (account) {
  expectTypeOf(this.report('a')).toBeVoid();
  expectTypeOf(account.deposit(1)).toBeNumber();
  return account.owner;
});

// A real module
const files = new Bridge<typeof import('node:fs/promises')>('node:fs/promises').api;
expectTypeOf(files.stat(new URL('file:///')).mtime).toEqualTypeOf<Date>();
expectTypeOf(files.constants.R_OK).toBeNumber();
for (const entry of files.opendir('.')) expectTypeOf(entry.isFile()).toBeBoolean();
