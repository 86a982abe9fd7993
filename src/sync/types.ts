import type { Scope } from '../index.js';

/** Options of a {@link Bridge}. */
export interface BridgeOptions {
  /** Milliseconds allowed for each call, its callbacks included. Default: 30,000. */
  readonly timeout?: number | undefined;
  /** Milliseconds allowed for starting the worker and loading the module. Default: 60,000. */
  readonly startTimeout?: number | undefined;
  /** The worker's limits, as `node:worker_threads` takes them. */
  readonly resourceLimits?:
    | {
        readonly maxOldGenerationSizeMb?: number | undefined;
        readonly maxYoungGenerationSizeMb?: number | undefined;
        readonly codeRangeSizeMb?: number | undefined;
        readonly stackSizeMb?: number | undefined;
      }
    | undefined;
}

/** A module or object in the worker, with every function and property made synchronous. */
export type Synchronous<T> = {
  [K in keyof T as K extends symbol | 'then' ? never : K]: Member<T[K]>;
};

/** An object that stays in the worker. Disposing the handle runs its async cleanup to the end. */
export type Handle<T> = Synchronous<T> & Disposable & { readonly [original]?: T };

/** Ties a handle's type to its object's. It does not exist at run time. */
declare const original: unique symbol;

type Member<T> = T extends (...args: infer Args) => infer Result
  ? (...args: { [I in keyof Args]: Sent<Args[I]> }) => Received<Awaited<Result>>
  : Received<Awaited<T>>;

type AnyFunction = (...args: never) => unknown;

/** What the caller gets for a value in the worker. A copy has no methods. */
type Received<T> = unknown extends T
  ? T
  : T extends AsyncDisposable | Disposable
    ? Handle<T>
    : T extends Whole
      ? T
      : T extends Map<infer K, infer V>
        ? Map<Received<K>, Received<V>>
        : T extends Set<infer V>
          ? Set<Received<V>>
          : T extends readonly unknown[]
            ? { [I in keyof T]: Received<T[I]> }
            : {
                [
                  K in keyof T as unknown extends T[K] ? K : T[K] extends AnyFunction ? never : K
                ]: Received<T[K]>;
              };

/** What the caller passes for a parameter in the worker. */
type Sent<T> = unknown extends T
  ? T
  : T extends AsyncDisposable | Disposable
    ? Handle<T>
    : T extends (...args: infer Args) => infer Result
      ? (...args: { [I in keyof Args]: Received<Args[I]> }) => Awaited<Result>
      : T extends Whole | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
        ? T
        : { [K in keyof T]: Sent<T[K]> } | Handle<T>;

/** Types with nothing inside that changes on the way. */
type Whole =
  | string
  | number
  | bigint
  | boolean
  | symbol
  | null
  | undefined
  | void
  | AnyFunction
  | Date
  | RegExp
  | Error
  | ArrayBufferLike
  | ArrayBufferView;

/** The exports that can be called with a scope as their first argument. */
export type ResourceName<Module> = {
  [K in keyof Module]: Module[K] extends (scope: Scope, ...args: never) => unknown ? K : never;
}[keyof Module] &
  string;

export type ResourceArguments<R> = R extends (scope: Scope, ...args: infer Args) => unknown
  ? { [I in keyof Args]: Sent<Args[I]> }
  : never;

export type Acquired<R> = R extends (...args: never) => infer Result
  ? Boxed<Awaited<Result>>
  : never;

/** A primitive or a function comes as the `value` of a handle. */
type Boxed<T> = T extends AnyFunction
  ? Handle<{ readonly value: T }>
  : T extends object
    ? Handle<T>
    : Handle<{ readonly value: T }>;
