import { deepStrictEqual } from 'node:assert';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { mock } from 'node:test';
import { pathToFileURL } from 'node:url';
import { Bridge } from 'tenure/sync';
import { afterAll, describe, expect, test } from 'vitest';
import { tempFolder } from '../support/process.js';
import { thrownBy } from '../support/steer.js';
import { openLab } from './support.js';

const lab = openLab();
const library = new Bridge(new URL('./modules/library.js', import.meta.url));
const { api } = library;
const { evaluate, raise } = lab.api;
afterAll(() => [lab, library].forEach((bridge) => bridge[Symbol.dispose]()));

function expectMissing(use, member) {
  const { code, message } = thrownBy(use);
  expect(code).toBe('TENURE_UNTRANSFERABLE');
  expect(message).toContain(`${member} did not cross`);
  expect(message).toContain('bridge.acquire');
}

describe('the copy of an instance', () => {
  test('is equal to a plain object, and says what did not cross', () => {
    const [copy] = api.map(['Ada'], api.openAccount);
    deepStrictEqual(copy, { deposits: 0, owner: 'Ada' });
    deepStrictEqual(structuredClone(copy), { ...copy });
    expectMissing(() => copy.secret, 'Account.secret');
    expectMissing(() => copy.deposit(1), 'Account.deposit');
    expectMissing(() => JSON.stringify({ copy }), 'Account.toJSON');
    copy.secret = 'mine';
    expect(copy).toStrictEqual({ deposits: 0, owner: 'Ada', secret: 'mine' });
  });

  test('says so in the worker too', () => {
    const point = new (class Point {
      get norm() {
        return 1;
      }
    })();
    expectMissing(() => api.touch(point, 'norm'), 'Point.norm');
  });

  test.for([
    ['an inherited method', 'new (class B extends (class { m() {} }) {})()', (c) => c.m(), 'B.m'],
    [
      'an iterator',
      'new (class L { *[Symbol.iterator]() {} })()',
      Array.from,
      'L[Symbol.iterator]',
    ],
    ['that of a plain object', '({ *[Symbol.iterator]() {} })', Array.from, '[Symbol.iterator]'],
    ['toString', 'new (class D { toString() {} })()', String, 'D.toString'],
    ['valueOf', 'new (class D { valueOf() {} })()', Number, 'D.valueOf'],
    ['a getter of a Map', 'new (class M extends Map { get all() {} })()', (c) => c.all, 'M.all'],
    ['a field of a Set', 'new (class S extends Set { meta = {} })()', (c) => c.meta, 'S.meta'],
    ['a method of an array', 'new (class A extends Array { m() {} })()', (c) => c.m(), 'A.m'],
    ['a method of a Date', 'new (class T extends Date { m() {} })()', (c) => c.m(), 'T.m'],
    ['a method of bytes', 'new (class U extends Uint8Array { m() {} })(1)', (c) => c.m(), 'U.m'],
    [
      'a hidden getter',
      "Object.defineProperty(new (class H {})(), 'g', { get() {} })",
      (c) => c.g,
      'H.g',
    ],
  ])('does not lose %s in silence, however often it crosses', ([, source, use, member]) => {
    const copy = evaluate(source);
    expectMissing(() => use(copy), member);
    expectMissing(() => use(api.echo(copy)), member);
  });

  test('has the constants of its prototype, and a field in the place of a member', () => {
    const copy = evaluate(
      "Object.assign(Object.create({ kind: 'k', size: 1, m() {} }), { size: 2, m: 3 })",
    );
    expect([copy.kind, copy]).toStrictEqual(['k', { size: 2, m: 3 }]);
  });

  test('has methods that a mock can replace, and that throw in a crowd of copies too', () => {
    const copies = evaluate('{ class P { m() {} }; Array.from({ length: 500 }, () => new P()) }');
    mock.method(copies[0], 'm', () => 'mocked');
    expectMissing(() => copies[499].m(), 'P.m');
    copies[499].m = () => 'assigned';
    expect([copies[0].m(), copies[499].m(), copies[499]]).toEqual(['mocked', 'assigned', {}]);
  });

  test('runs no getter that nobody asked for', () => {
    expect(evaluate('new (class { get a() { process.exit(); } })()')).toStrictEqual({});
  });
});

test('an error has the getters of its class, and can be printed', () => {
  const error = thrownBy(() =>
    raise(`new (class HttpError extends Error {
      #status = 404;
      get status() { return this.#status; }
      get detail() { return { of: this, retry() {} }; }
      toJSON() { return { status: this.#status }; }
      retry() {}
    })('gone')`),
  );
  for (const copy of [error, api.echo(error)]) {
    expect([copy.status, copy.detail.of === copy, Object.keys(copy)]).toEqual([404, true, []]);
    expect([JSON.stringify(copy), String(copy)]).toEqual(['{"status":404}', 'Error: gone']);
    expectMissing(() => copy.retry(), 'HttpError.retry');
  }
});

test('an error arrives even if its getter makes another each time', () => {
  const error = thrownBy(() =>
    raise("new (class E extends Error { code = 'E'; get next() { return new E(); } })()"),
  );
  expect([error.code, error.next.code, error.next.next.code]).toEqual(['E', 'E', 'E']);
  expectMissing(() => {
    for (let last = error, left = 100; left > 0; left--) last = last.next;
  }, 'E.next');
});

test('a refusal names the path through a getter or a Set', () => {
  const { message } = thrownBy(() =>
    evaluate('({ get items() { return new Set([1, { f() {} }]); } })'),
  );
  expect(message).toMatch(/^result\.items\[1\]\.f is a function/);
});

test('node:fs/promises takes a URL, and its Stats and Dirents tell all that they know', () => {
  const folder = tempFolder({ 'a.txt': 'text' });
  const file = pathToFileURL(join(folder, 'a.txt'));
  using files = new Bridge('node:fs/promises');
  expect(files.api.readFile(file, 'utf8')).toBe('text');
  for (const bigint of [false, true]) {
    const stats = files.api.stat(file, { bigint });
    expect([stats.mtime, stats.isFile(), stats.isDirectory()]).toEqual([
      statSync(file, { bigint }).mtime,
      true,
      false,
    ]);
  }
  // Some versions of Node make a date enumerable once it has been read.
  const read = statSync(file);
  expect(read.mtime).toBeInstanceOf(Date);
  expect({ ...files.api.stat(file) }.mtime).toEqual({ ...read }.mtime);
  const [entry] = files.api.readdir(folder, { withFileTypes: true });
  expect([entry.name, entry.isFile()]).toEqual(['a.txt', true]);
});

test('a URL, its parameters and Headers are values', () => {
  const url = new URL('https://user@example.com/a b?x=1#y');
  const headers = new Headers([
    ['set-cookie', 'a=1'],
    ['set-cookie', 'b=2'],
    ['x', 'é'],
  ]);
  const copy = api.echo([url, url, new URLSearchParams('?a=1&a=%26'), headers]);
  expect(copy.map((value) => value.constructor)).toEqual([URL, URL, URLSearchParams, Headers]);
  expect([copy[0].href, copy[0] === copy[1], copy[2].getAll('a'), [...copy[3]]]).toEqual([
    url.href,
    true,
    ['1', '&'],
    [...headers],
  ]);
});

test('bytes that were transferred away are refused, also after others have crossed', () => {
  const bytes = api.echo(new Uint8Array(1));
  structuredClone(bytes.buffer, { transfer: [bytes.buffer] });
  for (const value of [bytes, bytes.buffer])
    expect(thrownBy(() => api.echo(value)).code).toBe('TENURE_UNTRANSFERABLE');
});
