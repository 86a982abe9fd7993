// Compiled against the built declarations by types.test.js, and never run.

import { createServer, type Server as HttpsServer } from 'node:https';
import { Context, Effect, Layer, Schedule, type Scope as EffectScope } from 'effect';
import {
  AsyncLazy,
  every,
  Host,
  Scope,
  service,
  sleep,
  type Resource,
  type Service,
  type ServiceOptions,
  type Task,
} from 'tenure';
import { fromEffect, fromLayer, fromSchedule, toEffect, toLayer } from 'tenure/effect';
import { listen, runMain } from 'tenure/node';
import { Bridge, type Handle } from 'tenure/sync';
import { fixture, globalFixtures, suiteFixture, test, type Provided } from 'tenure/vitest';
import { expectTypeOf, inject, test as plainTest } from 'vitest';

interface Db extends AsyncDisposable {
  readonly size: number;
  query(sql: string): Promise<{ rows: string[]; at: Date }>;
}
declare const database: Resource<Db>;
declare const scope: Scope;

// Scope and lazy
expectTypeOf(scope.acquire(database)).toEqualTypeOf<Promise<Db>>();
expectTypeOf(scope.acquire(async () => 1, scope)).toEqualTypeOf<Promise<number>>();
expectTypeOf(Scope.run(() => 'a', { signal: undefined })).toEqualTypeOf<Promise<string>>();
expectTypeOf(scope.spawn(async () => 1)).toEqualTypeOf<Task<number>>();
expectTypeOf(scope.spawn(every(1, () => {}))).toEqualTypeOf<Task<void>>();
expectTypeOf(scope.lazy(database).value).toEqualTypeOf<Db>();
expectTypeOf(new AsyncLazy(async () => 1).get(scope)).toEqualTypeOf<Promise<number>>();
expectTypeOf(sleep(1, scope)).toEqualTypeOf<Promise<void>>();
expectTypeOf<Scope>().toExtend<AsyncDisposableStack>();
scope.onExit((outcome) => outcome.ok || expectTypeOf(outcome.error).toBeUnknown());
// @ts-expect-error It is not disposable.
scope.use({});

// Host
const db = service({ name: 'db', start: database });
const api = service({
  name: 'api',
  needs: { db },
  start: async (_, needs) => needs.db.size,
  run(_, needs, value) {
    expectTypeOf(needs).toEqualTypeOf<{ db: Db }>();
    expectTypeOf(value).toBeNumber();
  },
});
const host = new Host([api], {
  overrides: [
    [db, database],
    [api, () => 1],
  ],
});
expectTypeOf(host.get(api)).toEqualTypeOf<Promise<number>>();
expectTypeOf(runMain(host)).toEqualTypeOf<Promise<void>>();
expectTypeOf(scope.acquire(listen(createServer(), { port: 0 }))).resolves.toExtend<HttpsServer>();
// @ts-expect-error The override gives the wrong type.
void new Host([api], { overrides: [[db, () => 'no database']] });
// @ts-expect-error Nothing gives the number.
service<number>({ name: 'empty' });
// @ts-expect-error The message says to write start first.
service({ name: 'backwards', run: (_, __, value) => value, start: (own) => own.disposed });
expectTypeOf(host.get(service({ name: 'text', start: (_own) => 'text' }))).toEqualTypeOf<
  Promise<string>
>();
export const wrap = <T, Needs>(options: ServiceOptions<T, Needs>): Service<T> => service(options);
// @ts-expect-error A need must be a service.
service({ name: 'bad', needs: { db: database } });

// Bridge
interface Store {
  version: number;
  read(name: string, fallback?: number): Promise<string>;
  open(): Promise<Db>;
  openAll(): Promise<{ all: Db[] }>;
  sizeOf(db: Db): number;
  visit(options: { each(row: string, db: Db): Promise<number> }): Promise<void>;
  database: Resource<Db>;
  maybe(scope: Scope): Db | null;
  stat(): Promise<{ size: number; isFile(): boolean }>;
  folder(scope: Scope, prefix: string): string;
}
const bridge = new Bridge<Store>(new URL('node:store'));
expectTypeOf(bridge.api.version).toBeNumber();
expectTypeOf(bridge.api.read).toEqualTypeOf<(name: string, fallback?: number) => string>();
expectTypeOf(bridge.api.open()).toEqualTypeOf<Handle<Db>>();
expectTypeOf(bridge.api.openAll().all).toEqualTypeOf<Handle<Db>[]>();
const handle = bridge.acquire('database');
expectTypeOf(handle).toExtend<Disposable>();
expectTypeOf(handle).not.toExtend<AsyncDisposable>();
expectTypeOf(handle.query('')).toEqualTypeOf<{ rows: string[]; at: Date }>();
expectTypeOf(bridge.api.sizeOf(handle)).toBeNumber();
expectTypeOf(bridge.acquire('folder', 'tmp').value).toBeString();
expectTypeOf(bridge.acquire('maybe')).toEqualTypeOf<
  Handle<Db> | Handle<{ readonly value: null }>
>();
expectTypeOf(bridge.api.stat()).toEqualTypeOf<{ size: number }>();
bridge.api.visit({ each: (row, lent) => row.length + lent.query(row).rows.length });
// @ts-expect-error A callback must be synchronous.
bridge.api.visit({ each: async () => 1 });
// @ts-expect-error It takes no scope.
bridge.acquire('read');
// @ts-expect-error The prefix is missing.
bridge.acquire('folder');

// Vitest
const it = test.extend({ db: fixture(database, { scope: 'file' }) }).extend({
  size: fixture((_, { db: open, task }) => open.size + task.name.length),
});
it('infers', ({ scope: own, db: open, size }) => {
  expectTypeOf([own, open, size] as const).toEqualTypeOf<readonly [Scope, Db, number]>();
});
it.extend('label', () => 'plain').concurrent.for([1])('chains', (_, { label, size }) => {
  expectTypeOf([label, size] as const).toEqualTypeOf<readonly [string, number]>();
});
test.extend({ db: fixture(database), port: 80 })('mixes', ({ db: open, port }) => {
  expectTypeOf([open, port] as const).toEqualTypeOf<readonly [Db, number]>();
});
plainTest.extend<{ db: Db }>({ db: fixture(database) });
expectTypeOf(suiteFixture(database)).toEqualTypeOf<AsyncLazy<Db>>();
const setUp = globalFixtures({ url: async () => 'url', port: (own) => (own.disposed ? 1 : 2) });
declare module 'vitest' {
  interface ProvidedContext extends Provided<typeof setUp> {}
}
expectTypeOf(inject('url')).toBeString();

// Effect
class Database extends Context.Service<Database, Db>()('Database') {}
expectTypeOf(toEffect(database)).toEqualTypeOf<Effect.Effect<Db, unknown, EffectScope.Scope>>();
expectTypeOf(fromEffect(toEffect(database))).toEqualTypeOf<Resource<Db>>();
expectTypeOf(fromLayer(toLayer(Database, database))).toEqualTypeOf<
  Resource<Context.Context<Database>>
>();
void scope.acquire(database, { retry: fromSchedule(Schedule.recurs(1)) });
// @ts-expect-error Nothing provides the database.
fromEffect(Effect.service(Database));
// @ts-expect-error Nor here.
fromLayer(Layer.effectDiscard(Effect.service(Database)));
// @ts-expect-error The resource gives the wrong type.
toLayer(Database, () => 1);
