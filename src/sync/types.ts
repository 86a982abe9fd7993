import type { Scope } from '../index.js';

/** Options of a {@link Bridge}. */
export interface BridgeOptions {
  /**
   * Milliseconds allowed for each call, its callbacks included. Default: `TENURE_BRIDGE_TIMEOUT` of
   * the environment, or else 30,000.
   */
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

/**
 * An object that stays in the worker. Disposing the handle runs its async cleanup to the end. It is
 * iterable if the object is iterable or async iterable.
 */
export type Handle<T> = Synchronous<T> & Disposable & { readonly [original]?: T } & Items<T>;

/** Ties a handle's type to its object's. It does not exist at run time. */
declare const original: unique symbol;

type Items<T> = [T] extends [Iterable<infer Item>]
  ? Iterable<Received<Item>>
  : [T] extends [AsyncIterable<infer Item>]
    ? Iterable<Received<Item>>
    : unknown;

type Member<T> = T extends AnyFunction | AnyClass ? Remote<T> : Lent<Awaited<T>>;

type AnyFunction = (...args: never) => unknown;

type AnyClass = abstract new (...args: never) => unknown;

/** A function or a class in the worker, with its own properties. */
type Remote<T> = (T extends (...args: infer Args) => infer Result
  ? (...args: { [I in keyof Args]: Sent<Args[I]> }) => Received<Awaited<Result>>
  : unknown) &
  (T extends new (...args: infer Args) => infer Instance
    ? new (...args: { [I in keyof Args]: Sent<Args[I]> }) => Handle<Instance>
    : unknown) &
  (Exclude<keyof T, 'prototype'> extends never ? unknown : Synchronous<Omit<T, 'prototype'>>);

/** What comes as a handle wherever it is met. */
type Staying =
  | AsyncDisposable
  | Disposable
  | ({ next: AnyFunction } & (Iterable<unknown> | AsyncIterable<unknown>));

/** What the caller gets for a result. A copy has no methods. */
type Received<T> = unknown extends T
  ? T
  : T extends Staying
    ? Handle<T>
    : T extends Whole
      ? T
      : T extends ReadonlyMap<infer K, infer V>
        ? Map<Received<K>, Received<V>>
        : T extends ReadonlySet<infer V>
          ? Set<Received<V>>
          : T extends readonly unknown[]
            ? { [I in keyof T]: Received<T[I]> }
            : [T, Field<T, keyof T>] extends [AsyncIterable<unknown>, never]
              ? Handle<T>
              : [T, keyof T] extends [Iterable<infer Item>, symbol]
                ? Iterable<Received<Item>>
                : { [K in keyof T as Field<T, K>]: Received<T[K]> };

/** Those of the keys that a copy has. */
type Field<T, K extends keyof T> = K extends symbol
  ? never
  : unknown extends T[K]
    ? K
    : T[K] extends AnyFunction
      ? never
      : K;

/** What the caller gets for a property, or as the argument of a callback. Its functions work. */
type Lent<T> = unknown extends T
  ? T
  : T extends Staying
    ? Handle<T>
    : T extends AnyFunction | AnyClass
      ? Remote<T>
      : T extends Whole
        ? T
        : T extends ReadonlyMap<infer K, infer V>
          ? Map<Lent<K>, Lent<V>>
          : T extends ReadonlySet<infer V>
            ? Set<Lent<V>>
            : T extends readonly unknown[]
              ? { [I in keyof T]: Lent<T[I]> }
              : { [K in keyof T as Exclude<K, symbol>]: Lent<T[K]> } & Items<T>;

/** What the caller passes for a parameter in the worker. */
type Sent<T> = unknown extends T
  ? T
  : T extends Staying
    ? Handle<T>
    : T extends (this: infer This, ...args: infer Args) => infer Result
      ? unknown extends This
        ? (...args: { [I in keyof Args]: Lent<Args[I]> }) => Awaited<Result>
        : (this: Lent<This>, ...args: { [I in keyof Args]: Lent<Args[I]> }) => Awaited<Result>
      : T extends AnyClass
        ? Remote<T>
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
  | ArrayBufferView
  | PlatformValue;

/** `URL`, `URLSearchParams`, `Headers`, `Blob`, `Stats` and `Dirent`, which need no `lib` this way. */
type PlatformValue =
  | { href: string; searchParams: unknown; toJSON(): string }
  | { getAll(name: string): string[]; sort(): void }
  | { getSetCookie(): string[] }
  | { size: number; arrayBuffer(): unknown; slice(): unknown }
  | { isFIFO(): boolean; isSocket(): boolean };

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
