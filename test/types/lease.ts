import {
  AsyncLazy,
  LazyMap,
  Pool,
  Scope,
  type LazyOptions,
  type LeaseStats,
  type PoolOptions,
  type Resource,
} from 'tenure';
import { expectTypeOf } from 'vitest';

interface Token {
  readonly expiresIn: number;
}
declare const login: Resource<Token>;
const scope = new Scope();

const token = new AsyncLazy(login, { maxAge: ({ expiresIn }) => expiresIn });
expectTypeOf(token).toEqualTypeOf<AsyncLazy<Token>>();
expectTypeOf(scope.lazy(login, { maxAge: ({ expiresIn }) => expiresIn })).toEqualTypeOf(token);
expectTypeOf(token.lease(scope)).toEqualTypeOf<Promise<Token>>();
expectTypeOf(scope.acquire(token.lease)).toEqualTypeOf<Promise<Token>>();
// @ts-expect-error It needs the value, or it could retire a successor.
token.invalidate();
expectTypeOf(token.lease).parameters.toEqualTypeOf<[scope: Scope]>();
// @ts-expect-error A lazy has one value.
void new AsyncLazy(login, { max: 2 });

// Options that say nothing of the value fit any, and a lazy of a subtype is one of its supertype.
const options: LazyOptions = { idleTimeout: 1000 };
expectTypeOf(new AsyncLazy(login, options)).toEqualTypeOf(token);
expectTypeOf(token).toExtend<AsyncLazy<object>>();

const pool = new Pool(async () => ({ isAlive: true }), { validate: async (each) => each.isAlive });
expectTypeOf(pool).toEqualTypeOf<Pool<{ isAlive: boolean }>>();
expectTypeOf(scope.use(pool).lease).toExtend<Resource<{ isAlive: boolean }>>();
expectTypeOf(pool.stats).toEqualTypeOf<LeaseStats>();
expectTypeOf(new Pool(login, { max: undefined } satisfies PoolOptions)).toEqualTypeOf<
  Pool<Token>
>();
// @ts-expect-error A check must answer.
void new Pool(login, { validate: async () => {} });
// @ts-expect-error That is no value of this pool.
pool.invalidate('value');

const tenants = new LazyMap(async (_, id: number) => `tenant ${id}`, { maxAge: (it) => it.length });
expectTypeOf(scope.use(tenants)).toEqualTypeOf<LazyMap<number, string>>();
expectTypeOf(tenants.lease(scope, 1)).toEqualTypeOf<Promise<string>>();
tenants.invalidate(1);
// @ts-expect-error The key is a number.
void tenants.lease(scope, 'acme');
// @ts-expect-error Without a key it is no resource.
void scope.acquire(tenants.lease);
// @ts-expect-error Only a pool has a minimum.
void new LazyMap(login, { min: 1 });
